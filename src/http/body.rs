//! Reading a request's body, within limits of size and time.

use axum::body::{Body, HttpBody};
use axum::http::header::{CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE, TRANSFER_ENCODING};
use axum::http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::api::problem::Problem;
use crate::limits;
use crate::raw_json::each_element;
use crate::text::quoted;

/// `cure` says what to do about a body that is too large.
pub async fn read(
    headers: &HeaderMap,
    mut body: Body,
    most: usize,
    cure: &str,
) -> Result<Vec<u8>, Problem> {
    require_whole(headers, &body)?;
    require_uncoded(headers)?;
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "too_large",
            format!("the body is over the limit of {most} bytes; {cure}"),
        )
    };
    let declared = body.size_hint().lower();
    if declared > most as u64 {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(declared as usize);
    let reading = async {
        while let Some(frame) = body.frame().await {
            let cut = |error| {
                Problem::new(
                    StatusCode::BAD_REQUEST,
                    "incomplete_body",
                    format!("the body was cut off ({error}); send it again"),
                )
            };
            let data = frame.map_err(cut)?.into_data().unwrap_or_default();
            if bytes.len() + data.len() > most {
                return Err(too_large());
            }
            bytes.extend_from_slice(&data);
        }
        Ok(())
    };
    tokio::time::timeout(limits::BODY_TIME, reading)
        .await
        .unwrap_or_else(|_| {
            let detail = format!(
                "the body took over {} s to arrive; send it faster, or in smaller parts",
                limits::BODY_TIME.as_secs()
            );
            Err(Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                "body_timeout",
                detail,
            ))
        })?;
    Ok(bytes)
}

/// A part of a body would be taken for all of it (RFC 9110, section 14.5).
fn require_whole(headers: &HeaderMap, body: &Body) -> Result<(), Problem> {
    for range in headers.get_all(CONTENT_RANGE) {
        let is_whole =
            |length: u64| length > 0 && *range == format!("bytes 0-{}/{length}", length - 1);
        if !body.size_hint().exact().is_some_and(is_whole) {
            let detail = "an upload cannot be resumed or sent in parts; send the whole body, with no Content-Range";
            return Err(Problem::new(
                StatusCode::BAD_REQUEST,
                "partial_body",
                detail,
            ));
        }
    }
    Ok(())
}

/// A compressed body would be taken for its compressed bytes.
fn require_uncoded(headers: &HeaderMap) -> Result<(), Problem> {
    for name in [CONTENT_ENCODING, TRANSFER_ENCODING] {
        for value in headers.get_all(&name) {
            for coding in String::from_utf8_lossy(value.as_bytes())
                .to_lowercase()
                .split(',')
            {
                let coding = coding.trim();
                let is_undone = coding == "chunked" && name == TRANSFER_ENCODING;
                if !is_undone && !matches!(coding, "" | "identity") {
                    let detail = format!(
                        "the body has the {name} {}, which is not decoded; send it as it is meant to be read, without that header",
                        quoted(coding)
                    );
                    return Err(Problem::new(
                        StatusCode::UNSUPPORTED_MEDIA_TYPE,
                        "unsupported_encoding",
                        detail,
                    ));
                }
            }
        }
    }
    Ok(())
}

pub fn is_json(headers: &HeaderMap) -> bool {
    let essence = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    essence.is_some_and(|essence| essence.trim().eq_ignore_ascii_case("application/json"))
}

/// Insisting on the media type also keeps out what a form on a foreign web page can send.
pub fn require_json(headers: &HeaderMap) -> Result<(), Problem> {
    if is_json(headers) {
        return Ok(());
    }
    let detail = "the body must be JSON; send the header Content-Type: application/json";
    Err(Problem::new(
        StatusCode::UNSUPPORTED_MEDIA_TYPE,
        "unsupported_media_type",
        detail,
    ))
}

/// Reads a JSON object. Its fields should be raw values, for their own checks to name the cause.
pub fn object<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Problem> {
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    let broken = |error| {
        Problem::new(
            StatusCode::BAD_REQUEST,
            "invalid_json",
            format!("the body is not valid JSON: {error}"),
        )
    };
    fields(serde_json::from_slice(bytes).map_err(broken)?)
}

/// serde would also take an array for a struct.
pub fn fields<'a, T: Deserialize<'a>>(json: &'a RawValue) -> Result<T, Problem> {
    if !json.get().starts_with('{') {
        return Err(Problem::invalid(
            "invalid_body",
            "a JSON object is expected here; /docs shows its fields",
        ));
    }
    serde_json::from_str(json.get()).map_err(|error| {
        Problem::invalid("invalid_body", format!("{error}; /docs shows the fields"))
    })
}

/// Visits each object of a body's `pages`, and blames an error on its index.
pub fn each_page<'a, T: Deserialize<'a>>(
    pages: &'a RawValue,
    mut visit: impl FnMut(T) -> Result<(), Problem>,
) -> Result<(), Problem> {
    if !pages.get().starts_with('[') {
        return Err(Problem::invalid(
            "invalid_body",
            "pages must be an array of objects",
        ));
    }
    let mut index = 0;
    each_element(pages, |page| {
        fields(page)
            .and_then(&mut visit)
            .map_err(|problem| problem.at(index))?;
        index += 1;
        Ok(())
    })
}
