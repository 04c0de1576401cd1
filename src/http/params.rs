//! Extractors and checks for a request's path and query. They wrap or replace axum's own, which
//! reject in plain text, so that every error is a `Problem`.

use axum::extract::{FromRequestParts, MatchedPath, Path};
use axum::http::Uri;
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use super::app::App;
use crate::api::problem::Problem;
use crate::file::FilePath;
use crate::limits;
use crate::schedule::{Channel, ChannelId, PageId};
use crate::service::{ChannelPages, Rejection, State};
use crate::text::quoted;

/// Returns the route's one path parameter, percent-decoded, or `None` if that is not UTF-8.
async fn decoded_parameter(parts: &mut Parts) -> Option<String> {
    let Path(text) = Path::from_request_parts(parts, &()).await.ok()?;
    Some(text)
}

/// Returns the route's one path parameter as the client sent it, still percent-encoded. `Path`
/// does not keep that form, which errors quote and which tells the id `1` from the name `%31`.
fn sent_parameter(parts: &Parts) -> &str {
    let find = || {
        let template = parts.extensions.get::<MatchedPath>()?.as_str();
        let (before, rest) = template.split_once('{')?;
        let (_, after) = rest.split_once('}')?;
        parts.uri.path().strip_prefix(before)?.strip_suffix(after)
    };
    find().unwrap_or_default()
}

/// Builds the 404 for an id that names no page or channel. `what` is "page" or "channel".
fn unknown(what: &str, id: &str) -> Problem {
    Problem::not_found(
        &format!("unknown_{what}"),
        format!("there is no {what} {id}"),
    )
    .with_cure(&format!("list them at /v1/{what}s"), None)
}

/// The most times that a change to a page by name is retried on the page's successor.
const MAX_SUCCESSORS: usize = 16;

/// The `{id}` in a page's URL: either the page's id or its name. Digits always mean an id, even one
/// that no page has yet, because that id may be given out at any moment.
pub enum PageKey {
    Id(PageId),
    Name(String),
}

impl<S: Sync> FromRequestParts<S> for PageKey {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let decoded = decoded_parameter(parts).await;
        let sent = sent_parameter(parts);
        if !sent.starts_with('+')
            && let Ok(id) = sent.parse()
        {
            return Ok(Self::Id(PageId(id)));
        }
        decoded
            .map(Self::Name)
            .ok_or_else(|| unknown("page", &quoted(sent)))
    }
}

impl PageKey {
    /// Returns the page's id, looking a name up in the current state. Fails with a 404 for an
    /// unknown name, but does not check that an id exists.
    pub fn id(&self, app: &App) -> Result<PageId, Problem> {
        match self {
            Self::Id(id) => Ok(*id),
            Self::Name(name) => {
                let view = app.service.current.view();
                let id = view.state.page_named(name).map(|page| page.id);
                id.ok_or_else(|| unknown("page", &quoted(name)))
            }
        }
    }

    /// Calls `change` with the page's id. If the page was given by name, and the name passed to a
    /// successor while the change waited for the writer, calls `change` again on the successor.
    pub async fn change<T, F: Future<Output = Result<T, Rejection>>>(
        &self,
        app: &App,
        change: impl Fn(PageId) -> F,
    ) -> Result<T, Problem> {
        let mut id = self.id(app)?;
        for _ in 0..MAX_SUCCESSORS {
            match (change(id).await, self) {
                (Err(Rejection::Replaced { by, .. }), Self::Name(_)) => id = by.max(self.id(app)?),
                (outcome, _) => return Ok(outcome?),
            }
        }
        Ok(change(id).await?)
    }
}

/// The `{name}` in a URL: the rest of the path, percent-decoded once. It never means an id.
#[derive(IntoParams)]
#[into_params(names("name"), parameter_in = Path)]
pub struct PageName(
    /// The page's name, even if that is a number or has a `/`.
    #[param(min_length = 1, max_length = 200)]
    pub String,
);

impl<S: Sync> FromRequestParts<S> for PageName {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        // Otherwise a request that is meant for the page `a?b` would change the page `a`.
        if parts.uri.query().is_some_and(|query| !query.is_empty()) {
            return Err(bad_parameter(
                "this route takes no query parameters; write a ? in a name as %3F".into(),
            ));
        }
        decoded_parameter(parts).await.map(Self).ok_or_else(|| {
            let sent = quoted(sent_parameter(parts));
            let detail = format!("name {sent} is not UTF-8; write a % in a name as %25");
            Problem::invalid("invalid_name", detail)
        })
    }
}

impl From<PageName> for PageKey {
    fn from(PageName(name): PageName) -> Self {
        Self::Name(name)
    }
}

impl<S: Sync> FromRequestParts<S> for ChannelId {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        match Path::from_request_parts(parts, &()).await {
            // As for pages, percent-encoded digits are not an id.
            Ok(Path(id)) if !sent_parameter(parts).contains('%') => Ok(Self(id)),
            _ => Err(unknown("channel", &quoted(sent_parameter(parts)))),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for FilePath {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let path = decoded_parameter(parts).await;
        let path =
            path.ok_or_else(|| format!("path {} is not UTF-8", quoted(sent_parameter(parts))));
        path.and_then(|path| Self::new(&path))
            .map_err(|why| Problem::invalid("invalid_path", why))
    }
}

/// Returns the index of a channel's pages, or a 404 if there is no such channel.
pub fn channel_pages(state: &State, id: ChannelId) -> Result<&ChannelPages, Problem> {
    state
        .channel_pages(id)
        .ok_or_else(|| unknown("channel", &id.to_string()))
}

/// Returns a channel of the schedule, with its tree, or a 404 if there is no such channel.
pub fn channel(state: &State, id: ChannelId) -> Result<&Channel, Problem> {
    state
        .schedule
        .forest
        .channel(id)
        .ok_or_else(|| unknown("channel", &id.to_string()))
}

/// Extracts the query string as a `T`, like axum's `Query`, but rejects with a `Problem` that names
/// the parameter at fault.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned + Default, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Self::from_uri(&parts.uri)
    }
}

impl<T: DeserializeOwned + Default> Query<T> {
    /// Parses the query string of `uri`. A URI without one gives `T::default()`.
    pub fn from_uri(uri: &Uri) -> Result<Self, Problem> {
        let Some(query) = uri.query() else {
            return Ok(Self(T::default()));
        };
        let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
        serde_path_to_error::deserialize(pairs)
            .map(Self)
            .map_err(|error| {
                bad_parameter(format!(
                    "query parameter {error}; /docs lists what this route takes"
                ))
            })
    }
}

/// Builds the 422 `invalid_parameter` for a query parameter or header that is not valid.
pub fn bad_parameter(detail: String) -> Problem {
    Problem::invalid("invalid_parameter", detail)
}

/// Returns the value of the query parameter `name`, or `default` if it was not given. Fails with a
/// 422 unless the value is from 1 to `most`.
pub fn bounded(
    name: &str,
    given: Option<u64>,
    default: usize,
    most: usize,
) -> Result<usize, Problem> {
    match given {
        None => Ok(default),
        Some(given) if (1..=most as u64).contains(&given) => Ok(given as usize),
        Some(given) => Err(bad_parameter(format!(
            "{name}={given} is out of range; ask for 1 to {most}"
        ))),
    }
}

/// The query parameters with which a client reads a long list a part at a time.
#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The most items to list.
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub limit: Option<u64>,
    /// The `next_cursor` of the previous answer. Leave it out to start at the beginning.
    #[param(pattern = "^[0-9]{1,15}$")]
    pub cursor: Option<String>,
}

impl Paging {
    /// Returns the id to list after, which is 0 at the beginning, and how many items to list.
    pub fn read(&self) -> Result<(u64, usize), Problem> {
        Ok((
            read_cursor(self.cursor.as_deref())?,
            list_limit(self.limit)?,
        ))
    }
}

/// Parses a `cursor`, which is the last id that the previous request looked at. It is 0 if the
/// request gives none.
pub fn read_cursor(cursor: Option<&str>) -> Result<u64, Problem> {
    match cursor {
        None | Some("") => Ok(0),
        Some(cursor) => cursor.parse().map_err(|_| {
            bad_parameter(format!(
                "cursor {} is not valid; pass a next_cursor as it came",
                quoted(cursor)
            ))
        }),
    }
}

/// Checks the `limit` of a list, and returns it or its default.
pub fn list_limit(limit: Option<u64>) -> Result<usize, Problem> {
    bounded("limit", limit, limits::DEFAULT_LIST, limits::LIST)
}

/// Returns the first `limit` items, and the cursor for the rest: the `id` of the last item
/// returned, or `None` if no items remain.
pub fn paginate<T, Id: ToString>(
    mut items: impl Iterator<Item = T>,
    limit: usize,
    id: impl Fn(&T) -> Id,
) -> (Vec<T>, Option<String>) {
    let listed: Vec<T> = items.by_ref().take(limit).collect();
    let next_cursor = items
        .next()
        .and(listed.last())
        .map(|last| id(last).to_string());
    (listed, next_cursor)
}
