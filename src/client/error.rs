//! The errors of requests to a server.

use crate::api::problem::Problem;

/// Why a request to the server failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The connection failed, broke or timed out.
    #[error("cannot reach {server}: {cause}; is lacecast serve running there, with that scheme?")]
    Unreachable { server: String, cause: String },
    /// The server answered with an error, or a proxy refused the request as too large.
    #[error(transparent)]
    Refused(Box<Problem>),
    /// The answer is not one that a lacecast server gives, as from a proxy or another service.
    #[error("{server} does not answer like a lacecast server: {cause}")]
    UnexpectedAnswer { server: String, cause: String },
    /// An upload got no answer from lacecast, although other requests do.
    #[error(
        "the upload failed ({cause}), although {server} answers other requests; if a proxy is in front of it, check the proxy's log and its limits, such as client_max_body_size in nginx"
    )]
    UploadFailed { server: String, cause: String },
}

impl Error {
    /// Returns the problem's stable code, such as `name_taken`, or `None` if the error is not a
    /// refusal.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Refused(problem) => Some(&problem.code),
            _ => None,
        }
    }

    /// Whether the failure may be temporary, so that the same request may succeed later. It is
    /// false only for a refusal with a status below 429.
    pub fn is_transient(&self) -> bool {
        self.status().is_none_or(|status| status >= 429)
    }

    /// Returns the HTTP status of a refusal, or `None` for any other error.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused(problem) => Some(problem.status),
            _ => None,
        }
    }
}

/// The result of a request to the server.
pub type Result<T> = std::result::Result<T, Error>;
