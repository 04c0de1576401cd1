//! `/v1/plan`: what-if comparisons.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use serde_json::value::RawValue;
use tokio_util::sync::CancellationToken;

use crate::api::plan::{PlanQuery, PlanRequest, PlannedPage};
use crate::api::problem::Problem;
use crate::api::schema::Bytes;
use crate::http::app::AppState;
use crate::http::body;
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::http::params::{Query, bad_parameter};
use crate::page_file::{
    DefaultRules, ErrorAudience, Options, PageFile, ReadChoices, Reading, Row,
    check_default_min_period, decode,
};
use crate::plan::{self, Algorithm, LiveResult, PlanPages, Report};
use crate::raw_json::scalar;
use crate::schedule::PageId;
use crate::service::capacity::check_limits;
use crate::service::{Service, background};
use crate::units::{SlotDuration, channel_number};
use crate::{limits, service};

/// Compare the algorithms on a list of pages
///
/// This changes nothing, and each algorithm starts from an empty schedule. A body of any type but
/// `application/json`, such as `text/plain`, is read as a page file.
#[utoipa::path(post, path = "/v1/plan", tag = "service", params(PlanQuery),
    request_body(content((PlanRequest = "application/json"), (Bytes = "application/octet-stream"))),
    responses(
        (status = 200, description = "What `lacecast plan --json` prints", body = Report),
        (status = 422, description = "`invalid_page`, `invalid_page_file`, `invalid_algorithm` or `too_many_pages`"),
        (status = 429, description = "`too_many_requests`: two plans are running"),
    ),
)]
pub async fn make_plan(
    State(app): AppState,
    CallerService(service): CallerService,
    Query(query): Query<PlanQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Report>, Problem> {
    let permit = app.plans.try_acquire()?;
    let bytes = body::read(
        &headers,
        body,
        limits::BULK_BODY_BYTES,
        "use count for pages of one window",
    )
    .await?;
    let is_json = body::is_json(&headers);
    let options = reading_options(&query, app.service.current.clock.slot_duration)?;
    let live = (query.live == Some(true)).then(|| app.service.current.view().state);
    // The permit moves into the work, which goes on for a moment if the client hangs up.
    let read = background(move || {
        let read = read_pages(&bytes, is_json, &options, live.as_deref());
        (read, permit, live)
    });
    let (read, permit, live) = read.await;
    let PlanInput {
        pages,
        added,
        algorithms,
        reading,
    } = read?;

    let room = app
        .planned_pages
        .clone()
        .acquire_many_owned(pages.windows().len() as u32)
        .await;
    let client_left = CancellationToken::new();
    let _on_leaving = client_left.clone().drop_guard();
    let report = background(move || {
        let _held = (permit, room);
        let on_live_schedule = live
            .zip(added)
            .map(|(state, added)| try_on_live(&service, &state, &added));
        let report = plan::compare_until(
            &pages,
            &algorithms,
            |_, _| {},
            || client_left.is_cancelled(),
        );
        (report, on_live_schedule)
    });
    let (report, on_live_schedule) = report.await;
    Ok(Json(Report {
        max_channels: app.service.max_channels,
        on_live_schedule,
        reading,
        ..report.map_err(bad_algorithm)?
    }))
}

/// Tries to add the pages to the running schedule, within the limits that apply to the caller.
fn try_on_live(service: &Service, state: &service::State, added: &PlanPages) -> LiveResult {
    let pages = added.windows().iter().map(|window| (*window, 1));
    match check_limits(service, state, pages) {
        Ok(()) => plan::try_on(&state.schedule, PageId(state.last_page.0 + 1), added),
        Err(rejection) => LiveResult {
            channels: state.schedule.channels(),
            refusal: Some(rejection.to_string()),
        },
    }
}

/// Turns a plan's query parameters into the options for reading a page file.
pub(super) fn reading_options(query: &PlanQuery, slot: SlotDuration) -> Result<Options, Problem> {
    let unit = query.unit.as_deref().map(str::parse).transpose();
    let encoding = query
        .encoding
        .as_deref()
        .map(decode::encoding_named)
        .transpose();
    let choices = ReadChoices {
        window_column: query.window_column.clone(),
        name_column: query.name_column.clone(),
        unit: unit.map_err(|why| bad_parameter(format!("unit is not valid; {why}")))?,
        sheet: query.sheet.clone(),
        encoding: encoding.map_err(|why| bad_parameter(format!("encoding is not valid; {why}")))?,
        skip_aperiodic: query.skip_aperiodic == Some(true),
    };
    let min_period = query.min_period.as_deref().map(check_default_min_period);
    let on_channel = query
        .on_channel
        .map(|number| channel_number(&number.to_string()));
    let default_rules = DefaultRules {
        min_period: min_period
            .transpose()
            .map_err(|why| bad_parameter(format!("min_period is not valid; {why}")))?,
        on_channel: on_channel.transpose().map_err(bad_parameter)?,
    };
    Ok(Options {
        choices,
        default_rules,
        asker: ErrorAudience::Http,
        ..Options::new(slot, limits::PLAN_PAGES)
    })
}

/// The parsed body of a request to `/v1/plan`: the pages and the algorithms to compare.
struct PlanInput {
    pages: PlanPages,
    /// The pages of the body alone, if `pages` starts with the live ones.
    added: Option<PlanPages>,
    /// The algorithms that the request names. If empty, the default ones are compared.
    algorithms: Vec<Algorithm>,
    /// How the page file was interpreted, or `None` if the body was JSON.
    reading: Option<Reading>,
}

/// Parses a plan's body, as JSON or as a page file. The pages in `live`, if given, come before
/// those of the body. Fails if there are too many pages in all.
fn read_pages(
    bytes: &[u8],
    is_json: bool,
    options: &Options,
    live: Option<&service::State>,
) -> Result<PlanInput, Problem> {
    let (file, algorithms) = if is_json {
        read_request(bytes, options)?
    } else {
        let file = PageFile::parse(bytes, options);
        let file =
            file.map_err(|error| Problem::invalid("invalid_page_file", error.to_string()))?;
        (file, Vec::new())
    };
    let added = live.map(|_| PlanPages::from(&file));
    let live = live
        .iter()
        .flat_map(|state| state.pages_after(PageId(0)))
        .filter(|page| page.is_live());
    let mut pages = PlanPages::default();
    for page in live {
        pages.push(page.window, page.rules());
    }
    let count = pages.windows().len() as u64 + file.len();
    if count > limits::PLAN_PAGES {
        let detail = format!(
            "that makes {count} pages, and the server plans {} at most; use lacecast plan",
            limits::PLAN_PAGES
        );
        return Err(Problem::invalid("too_many_pages", detail));
    }
    pages.push_file(&file);
    Ok(PlanInput {
        pages,
        added,
        algorithms,
        reading: (!is_json).then_some(file.reading),
    })
}

fn bad_algorithm(detail: String) -> Problem {
    Problem::invalid("invalid_algorithm", detail)
}

/// Parses the JSON form of a plan's body into its pages and the algorithms that it names.
fn read_request(bytes: &[u8], options: &Options) -> Result<(PageFile, Vec<Algorithm>), Problem> {
    let request: PlanRequest = body::object(bytes)?;
    let mut file = PageFile::new(options.clone());
    body::each_page(request.pages, |page: PlannedPage| {
        let window = scalar(page.window);
        let count = page.count.map(scalar);
        let min_period = page.min_period.map(scalar);
        let on_channel = page.on_channel.map(scalar);
        let row = Row {
            min_period: min_period.as_deref(),
            on_channel: on_channel.as_deref(),
            name: page.name.as_deref(),
            count: count.as_deref(),
            ..Row::of_window(0, &window)
        };
        file.push(row)
            .map_err(|error| Problem::invalid("invalid_page", error.cause))
    })?;
    let list = request.algorithms.map_or("[]", RawValue::get);
    let not_a_list = || {
        bad_algorithm(format!(
            "algorithms must be an array of {} names at most",
            limits::PLAN_ALGORITHMS
        ))
    };
    if list.len() > limits::BODY_BYTES {
        return Err(not_a_list());
    }
    let names: Vec<String> = serde_json::from_str(list).map_err(|_| not_a_list())?;
    if names.len() > limits::PLAN_ALGORITHMS {
        return Err(not_a_list());
    }
    let algorithms = names
        .iter()
        .map(|name| Algorithm::parse(name, options.slot).map_err(bad_algorithm));
    Ok((file, algorithms.collect::<Result<_, _>>()?))
}
