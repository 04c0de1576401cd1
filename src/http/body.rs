//! Reading a request's body, within limits of size and time.

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, TRANSFER_ENCODING,
};
use axum::http::{HeaderMap, Method, StatusCode, Version};
use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::time::{Instant, timeout_at};

use crate::api::problem::Problem;
use crate::limits;
use crate::raw_json::each_element;
use crate::text::quoted;

/// Reads a request's body a frame at a time, and enforces the limits on its size and time.
pub struct BodyReader<'a> {
    body: Body,
    /// The number of bytes read so far.
    length: u64,
    /// The largest body allowed, in bytes.
    most: u64,
    /// The advice that ends the error message for a body that is too large.
    cure: &'a str,
}

impl<'a> BodyReader<'a> {
    /// Starts reading a body of at most `most` bytes. Fails at once if the headers show that the
    /// body is partial, compressed or too large. `cure` is the advice for a body that is too large.
    pub fn new(headers: &HeaderMap, body: Body, most: u64, cure: &'a str) -> Result<Self, Problem> {
        require_whole(headers, &body)?;
        require_uncoded(headers)?;
        let reader = Self {
            body,
            length: 0,
            most,
            cure,
        };
        reader.check_length(reader.body.size_hint().lower())?;
        Ok(reader)
    }

    /// Returns how many bytes are still to come, or `None` if the client sent no `Content-Length`.
    pub fn declared_length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    /// Returns the body's next bytes, or `None` at its end. Fails if they do not arrive within
    /// `BODY_TIME` of `since`, if the body is cut off, or if it grows too large.
    pub async fn next(&mut self, since: Instant) -> Result<Option<Bytes>, Problem> {
        let frame = timeout_at(since + limits::BODY_TIME, self.body.frame()).await;
        let frame = frame.map_err(|_| {
            let seconds = limits::BODY_TIME.as_secs();
            let detail = format!(
                "the body took over {seconds} s to arrive; send it faster, or in smaller parts"
            );
            Problem::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", detail)
        })?;
        let frame = frame.transpose().map_err(|error| {
            let detail = format!("the body was cut off ({error}); send it again");
            Problem::new(StatusCode::BAD_REQUEST, "incomplete_body", detail)
        })?;
        let data = frame.map(|frame| frame.into_data().unwrap_or_default());
        self.length += data.as_ref().map_or(0, |data| data.len() as u64);
        self.check_length(self.length)?;
        Ok(data)
    }

    /// Fails with a 413 if `length` bytes are over the body's limit.
    fn check_length(&self, length: u64) -> Result<(), Problem> {
        if length > self.most {
            let detail = format!(
                "the body is over the limit of {} bytes; {}",
                self.most, self.cure
            );
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too_large",
                detail,
            ));
        }
        Ok(())
    }
}

/// Reads a whole body of at most `most` bytes into memory, within `BODY_TIME`. `cure` is the advice
/// that ends the error message for a body that is too large.
pub async fn read(
    headers: &HeaderMap,
    body: Body,
    most: usize,
    cure: &str,
) -> Result<Vec<u8>, Problem> {
    let mut reader = BodyReader::new(headers, body, most as u64, cure)?;
    let mut bytes = Vec::with_capacity(reader.declared_length().unwrap_or(0) as usize);
    let started = Instant::now();
    while let Some(data) = reader.next(started).await? {
        bytes.extend_from_slice(&data);
    }
    Ok(bytes)
}

/// Refuses an HTTP/1.0 upload with no `Content-Length`, whose body would be mistaken for an empty
/// one (RFC 1945, section 7.2.2). In HTTP/1.1, a request with neither a length nor chunks is how
/// clients send an empty body, so it is accepted.
pub fn require_length(request: &Request) -> Result<(), Problem> {
    let headers = request.headers();
    if request.version() != Version::HTTP_10 || headers.contains_key(CONTENT_LENGTH) {
        return Ok(());
    }
    let has_body = match *request.method() {
        // Only this route's body is optional, and a body that it takes has a media type.
        Method::POST if request.uri().path() == "/v1/compact" => headers.contains_key(CONTENT_TYPE),
        Method::POST | Method::PUT => true,
        _ => false,
    };
    if !has_body {
        return Ok(());
    }
    let detail = "the request is HTTP/1.0 and has no Content-Length, so its body cannot be read; \
        send that header, or use HTTP/1.1";
    Err(Problem::new(
        StatusCode::BAD_REQUEST,
        "incomplete_body",
        detail,
    ))
}

/// Refuses a body whose `Content-Range` does not cover all of it, because the part would be
/// mistaken for the whole (RFC 9110, section 14.5).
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

/// Refuses a compressed body, because the server does not decompress and would use the compressed
/// bytes as they are.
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

/// Returns whether the request's `Content-Type` is `application/json`, with any parameters.
pub fn is_json(headers: &HeaderMap) -> bool {
    let essence = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    essence.is_some_and(|essence| essence.trim().eq_ignore_ascii_case("application/json"))
}

/// Fails with a 415 unless the request's `Content-Type` is JSON. This also keeps out anything that
/// a form on a foreign web page can send.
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

/// Parses a body as a JSON object, skipping any byte order mark. The fields of `T` should be raw
/// values, so that each field's own check can name the cause of an error.
pub fn object<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Problem> {
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    if let Ok(Ok(object)) = str::from_utf8(bytes).map(fields) {
        return Ok(object);
    }
    // Report a syntax error first, even if a field before it was wrong too.
    let json: &RawValue = serde_json::from_slice(bytes).map_err(|error| {
        let detail = format!("the body is not valid JSON: {error}");
        Problem::new(StatusCode::BAD_REQUEST, "invalid_json", detail)
    })?;
    fields(json.get())
}

/// Parses JSON text as the struct `T`, and insists on an object: serde would also accept an array.
fn fields<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T, Problem> {
    if !json.trim_start().starts_with('{') {
        return Err(Problem::invalid(
            "invalid_body",
            "a JSON object is expected here; /docs shows its fields",
        ));
    }
    serde_json::from_str(json).map_err(|error| {
        Problem::invalid("invalid_body", format!("{error}; /docs shows the fields"))
    })
}

/// Parses each object in a body's `pages` array and passes it to `visit`. Stops at the first error,
/// and adds that page's index to it.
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
        fields(page.get())
            .and_then(&mut visit)
            .map_err(|problem| problem.at(index))?;
        index += 1;
        Ok(())
    })
}
