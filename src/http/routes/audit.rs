//! `/v1/audit`: the record of who changed the schedule.

use axum::extract::State;
use axum::response::Response;
use jiff::Timestamp;

use crate::api::audit::{AuditEntryBody, AuditFilter, AuditList};
use crate::api::problem::Problem;
use crate::http::app::AppState;
use crate::http::json::Json;
use crate::http::params::{Query, bad_parameter, bounded, read_cursor};
use crate::limits;
use crate::schedule::PageId;
use crate::service::Clock;
use crate::store::{AuditEntry, AuditQuery};
use crate::units::{Micros, When};

/// List the requests that changed the schedule
///
/// The newest come first. A new content alone adds no entry. One request looks at 100,000 entries
/// at most, so an answer can be short or empty and still have a `next_cursor`.
#[utoipa::path(get, path = "/v1/audit", tag = "service", params(AuditFilter), responses(
    (status = 200, description = "Some entries", body = AuditList),
))]
pub(super) async fn list_audit(
    State(app): AppState,
    Query(filter): Query<AuditFilter>,
) -> Result<Response, Problem> {
    let before = read_cursor(filter.cursor.as_deref())?;
    let clock = &app.service.current.clock;
    let query = AuditQuery {
        page: filter.page.map(PageId),
        by: filter.by,
        since_us: filter.since.map(|text| unix_us(&text, clock)).transpose()?,
        before: Some(before).filter(|before| (1..=limits::JSON_INTEGER).contains(before)),
        limit: bounded(
            "limit",
            filter.limit,
            limits::DEFAULT_LIST,
            limits::AUDIT_LIST,
        )?,
    };
    if query
        .by
        .as_ref()
        .is_some_and(|name| !name.bytes().all(|byte| matches!(byte, b' '..=b'~')))
    {
        return Err(bad_parameter(
            "by is no caller's name; write it as an entry's by gives it".into(),
        ));
    }
    // Searches take turns, so that they leave the database's other connections to transmitters.
    let _permit = app.audit_searches.acquire().await;
    let part = app.service.audit_log(&query).await?;
    let work = part.entries.len();
    let answer = move || {
        Json(AuditList {
            entries: part.entries.into_iter().map(entry_body).collect(),
            next_cursor: part.next_before.map(|revision| revision.to_string()),
        })
    };
    Ok(app.build_response(work, answer).await)
}

/// Parses `since`, a time or a duration before now, into microseconds of Unix time.
fn unix_us(since: &str, clock: &Clock) -> Result<i64, Problem> {
    match When::parse_past(since) {
        Ok(When::At(time)) => Ok(time.as_microsecond()),
        Ok(When::In(Micros(ago_us))) => {
            let now = clock.timestamp(clock.now_us()).unwrap_or_default();
            Ok(now.as_microsecond().saturating_sub_unsigned(ago_us))
        }
        Err(why) => Err(bad_parameter(format!("since {why}"))),
    }
}

fn entry_body(entry: AuditEntry) -> AuditEntryBody {
    AuditEntryBody {
        revision: entry.revision,
        at: Timestamp::from_microsecond(entry.at_us).unwrap_or_default(),
        by: entry.by.name,
        action: entry.action,
        added: entry.summary.added,
        replaced: entry.summary.replaced,
        updated: entry.summary.updated,
        retired: entry.summary.retired,
        names: entry.summary.names,
    }
}
