//! Building a [`Problem`], choosing the status and code for each rejection by the service, and
//! sending a problem as a response.

use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};

use super::json::Json;
use crate::api::problem::{CODES, DetailParts, Problem};
use crate::schedule::Refusal;
use crate::service::Rejection;
use crate::text::quoted;

/// The `Content-Type` of every error response.
pub const MEDIA_TYPE: &str = "application/problem+json";

impl Problem {
    /// Builds a problem with this HTTP status. `code` must be one of [`CODES`], and `detail` gives
    /// the cause and the cure.
    pub(super) fn new(status: StatusCode, code: &str, detail: impl Into<String>) -> Self {
        debug_assert!(CODES.contains(&code), "{code} is not listed");
        let title = status.canonical_reason().unwrap_or_default().into();
        Self {
            status: status.as_u16(),
            title,
            detail: detail.into(),
            code: code.into(),
            index: None,
            shortest_window: None,
            tight_has_room: None,
            detail_parts: None,
        }
    }

    /// Appends a cure to a `detail` that so far holds only the cause, and keeps the two apart in
    /// `detail_parts`, so that the command line can give its own cure. `setting` is the server's
    /// setting that the cure suggests raising, if any.
    pub(super) fn with_cure(self, cure: &str, setting: Option<&str>) -> Self {
        Self {
            detail: format!("{}; {cure}", self.detail),
            detail_parts: Some(Box::new(DetailParts {
                cause: self.detail,
                cure: Some(cure.into()),
                setting: setting.map(String::from),
            })),
            ..self
        }
    }

    /// Builds a 422 problem, for a request that has a value which is not allowed.
    pub(super) fn invalid(code: &str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, code, detail)
    }

    /// Builds a 404 problem.
    pub(super) fn not_found(code: &str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, code, detail)
    }

    /// Builds a 503 problem, whose response tells the client to retry after a second.
    pub(super) fn unavailable(code: &str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, detail)
    }

    /// Converts the rejection of a request that has a list of pages. If one page is at fault, the
    /// problem gives its position.
    pub(super) fn from_list_rejection(rejection: Rejection) -> Self {
        match rejection.index() {
            Some(index) => Self::from(rejection).at(index),
            None => rejection.into(),
        }
    }

    /// Marks the problem as caused by one file of a batch, by starting `detail` with its path.
    pub(super) fn in_file(self, path: &str) -> Self {
        Self {
            detail: format!("file {}: {}", quoted(path), self.detail),
            detail_parts: None,
            ..self
        }
    }

    /// Marks the problem as caused by the page at `index` in the request's list: sets the `index`
    /// field, and starts `detail` with `pages[index]: `.
    pub(super) fn at(self, index: usize) -> Self {
        let detail = format!("pages[{index}]: {}", self.detail);
        let parts = self.detail_parts.unwrap_or_else(|| {
            Box::new(DetailParts {
                cause: self.detail,
                cure: None,
                setting: None,
            })
        });
        Self {
            detail,
            detail_parts: Some(parts),
            index: Some(index),
            ..self
        }
    }
}

impl From<Rejection> for Problem {
    fn from(rejection: Rejection) -> Self {
        let (detail, cure) = rejection.cause_and_cure();
        let setting = rejection.setting_to_raise();
        let problem = match rejection {
            Rejection::NameTaken { .. } => Self::new(StatusCode::CONFLICT, "name_taken", detail),
            Rejection::NotAllowed { .. } => Self::new(StatusCode::FORBIDDEN, "not_allowed", detail),
            Rejection::OverLimit(_) => Self::new(StatusCode::CONFLICT, "over_limit", detail),
            Rejection::Refused { refusal, .. } => refusal_problem(&refusal, detail),
            Rejection::Unstorable { in_name: true, .. } => Self::invalid("invalid_name", detail),
            Rejection::Unstorable { .. } => Self::invalid("invalid_metadata", detail),
            Rejection::TooManyRetired(_) => Self::unavailable("too_many_retired", detail),
            Rejection::TooManyPages(_) => Self::invalid("too_many_pages", detail),
            Rejection::UnknownPage(_) | Rejection::ForgottenPage(_) => {
                Self::not_found("unknown_page", detail)
            }
            Rejection::DiskFull => Self::new(StatusCode::INSUFFICIENT_STORAGE, "disk_full", detail),
            Rejection::Strand { .. } => Self::new(StatusCode::CONFLICT, "page_is_strand", detail),
            Rejection::InFile(path, cause) => Self::from(*cause).in_file(path.as_str()),
            Rejection::UnknownFile(_) => Self::not_found("unknown_file", detail),
            Rejection::NoRoom {
                shortest_window, ..
            } => Self {
                shortest_window: shortest_window.map(|window| window.get()),
                ..Self::new(StatusCode::CONFLICT, "no_capacity", detail)
            },
            Rejection::TooManyFiles => Self::invalid("too_many_files", detail),
            Rejection::PathClash(..) => Self::invalid("invalid_path", detail),
            Rejection::VersionGone => Self::new(StatusCode::GONE, "version_gone", detail),
            Rejection::UploadTimedOut => {
                Self::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", detail)
            }
            Rejection::Over { .. } | Rejection::NeverOnAir { .. } => {
                Self::invalid("invalid_time", detail)
            }
            Rejection::Started { .. } => Self::new(StatusCode::CONFLICT, "page_started", detail),
            Rejection::Retired(_) | Rejection::Replaced { .. } => {
                Self::new(StatusCode::CONFLICT, "page_retired", detail)
            }
            Rejection::Stale(_) | Rejection::StaleFile => Self::new(
                StatusCode::PRECONDITION_FAILED,
                "precondition_failed",
                detail,
            ),
            Rejection::RevisionNotReached(_) => Self::unavailable("revision_not_reached", detail),
            Rejection::ChangesForgotten(_) => {
                Self::new(StatusCode::GONE, "changes_forgotten", detail)
            }
            Rejection::AnotherPast(_) => Self::new(StatusCode::GONE, "another_past", detail),
            Rejection::Busy | Rejection::ContentChanged => Self::unavailable("queue_full", detail),
            Rejection::ShuttingDown => Self::unavailable("shutting_down", detail),
            Rejection::Unavailable(_) => Self::unavailable("store_unavailable", detail),
        };
        match cure {
            Some(cure) => problem.with_cure(&cure, setting),
            None => problem,
        }
    }
}

/// Chooses the status and code for a page that the schedule has refused.
fn refusal_problem(refusal: &Refusal, detail: String) -> Problem {
    let shortest_window = match refusal {
        Refusal::BelowLadder { .. } | Refusal::MinPeriodOverWindow { .. } => {
            return Problem::invalid("invalid_window", detail);
        }
        Refusal::NoSuchChannel { .. } => return Problem::invalid("invalid_channel", detail),
        Refusal::NoPeriod { .. } => None,
        Refusal::NoCapacity {
            shortest_window, ..
        }
        | Refusal::ChannelFull {
            shortest_window, ..
        } => *shortest_window,
    };
    Problem {
        shortest_window: shortest_window.map(|window| window.get()),
        tight_has_room: Some(false),
        ..Problem::new(StatusCode::CONFLICT, "no_capacity", detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, [(CONTENT_TYPE, MEDIA_TYPE)], Json(self)).into_response();
        let (name, value) = match status {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => (RETRY_AFTER, "1"),
            StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, "Bearer"),
            _ => return response,
        };
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
        response
    }
}
