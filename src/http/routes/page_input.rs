//! Parses and checks the pages in a request's body.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use compact_str::CompactString;
use serde_json::value::RawValue;

use crate::api::pages::PageRequest;
use crate::api::problem::Problem;
use crate::http::app::App;
use crate::http::body;
use crate::limits;
use crate::page::{Content, Metadata, Moment, Name, NewPage};
use crate::raw_json::scalar;
use crate::schedule::Rules;
use crate::text::quoted;
use crate::units::{SlotDuration, Unit, channel_number};

/// Decodes standard Base64, with or without padding.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Reads the JSON body that asks for one page. Its limit leaves room for the largest content in
/// Base64.
pub async fn read_body(app: &App, headers: &HeaderMap, body: Body) -> Result<Vec<u8>, Problem> {
    body::require_json(headers)?;
    let most = limits::BODY_BYTES.max(limits::BODY_BYTES / 4 + app.config.max_page_size * 3 / 2);
    body::read(headers, body, most, "use /v1/pages/batch for many pages").await
}

/// Checks each field of a requested page, and returns the page ready to register. A `from` or
/// `until` that is a duration counts from `now_us`.
pub fn check(request: PageRequest, app: &App, now_us: u64) -> Result<NewPage, Problem> {
    let name = request.name.ok_or_else(|| {
        Problem::invalid(
            "invalid_body",
            "missing field `name`; /docs shows the fields",
        )
    })?;
    check_fields(&name_text(name)?, request, app, now_us)
}

/// Checks a requested page whose `name` is in the request's path, as `check` does. The body may
/// repeat that name, but may not give another.
pub fn check_named(
    name: &str,
    request: PageRequest,
    app: &App,
    now_us: u64,
) -> Result<NewPage, Problem> {
    if let Some(json) = request.name.filter(|json| json.get() != "null") {
        let in_body = name_text(json)?;
        if in_body != name {
            let detail = format!(
                "the path names the page {} and the body names it {}; leave name out of the body, since a page cannot be renamed",
                quoted(name),
                quoted(&in_body)
            );
            return Err(Problem::invalid("invalid_name", detail));
        }
    }
    check_fields(name, request, app, now_us)
}

/// Returns the text of a requested page's `name`, which must be a JSON string.
fn name_text(json: &RawValue) -> Result<CompactString, Problem> {
    serde_json::from_str(json.get()).map_err(|_| {
        let detail = format!(
            "name {} is not a string of Unicode text; put it in quotes",
            quoted(json.get())
        );
        Problem::invalid("invalid_name", detail)
    })
}

/// Checks `name` and the other fields of a requested page, and returns the page ready to register.
fn check_fields(
    name: &str,
    request: PageRequest,
    app: &App,
    now_us: u64,
) -> Result<NewPage, Problem> {
    let slot = app.service.current.clock.slot_duration;
    let window = slot.window(&scalar(request.window), Unit::Slots);
    let clears_metadata = request.metadata.is_some_and(|json| json.get() == "null");
    let metadata = request
        .metadata
        .filter(|_| !clears_metadata)
        .map(|json| Metadata::new(json.to_owned()))
        .transpose();
    let page = NewPage {
        name: Name::new(name).map_err(|why| Problem::invalid("invalid_name", why))?,
        window: window.map_err(|why| Problem::invalid("invalid_window", why))?,
        rules: rules(&request, slot)?,
        metadata: metadata.map_err(|why| Problem::invalid("invalid_metadata", why))?,
        clears_metadata,
        content: content(&request, app)?,
        from: moment("from", request.from, app, now_us)?,
        until: moment("until", request.until, app, now_us)?,
    };
    if let (Some(from), Some(until)) = (page.from, page.until)
        && until.slot <= from.slot
    {
        return Err(Problem::invalid(
            "invalid_time",
            "until is not at least a slot after from; swap them, or widen the span",
        ));
    }
    Ok(page)
}

/// Parses and checks the `pages` array of a batch or a list. `cure` is the advice in the error for
/// too many pages.
pub fn check_all(pages: &RawValue, app: &App, cure: &str) -> Result<Vec<NewPage>, Problem> {
    let now_us = app.service.current.clock.now_us();
    let mut checked = Vec::new();
    body::each_page(pages, |page: PageRequest| {
        if checked.len() == limits::BATCH_PAGES {
            return Err(Problem::invalid(
                "too_many_pages",
                format!(
                    "a batch holds {} pages at most; {cure}",
                    limits::BATCH_PAGES
                ),
            ));
        }
        checked.push(check(page, app, now_us)?);
        Ok(())
    })?;
    Ok(checked)
}

/// Checks a media type, which defaults to `application/octet-stream`. `what` names the header or
/// field that it came in, for the error message.
pub fn media_type(what: &str, given: Option<&[u8]>) -> Result<String, Problem> {
    let bytes = given.unwrap_or(b"application/octet-stream");
    let is_visible = bytes.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\t'));
    if !is_visible || !bytes.contains(&b'/') || bytes.len() > limits::MEDIA_TYPE_BYTES {
        let detail = format!(
            "{what} must be a media type such as text/plain, in {} bytes of ASCII at most",
            limits::MEDIA_TYPE_BYTES
        );
        return Err(Problem::invalid("invalid_media_type", detail));
    }
    Ok(String::from_utf8_lossy(bytes).trim().into())
}

/// Parses a requested page's `min_period` and `on_channel`.
fn rules(request: &PageRequest, slot: SlotDuration) -> Result<Rules, Problem> {
    let min_period = request.min_period.map(|json| {
        slot.min_period(
            &scalar(json),
            Unit::Slots,
            &scalar(request.window),
            Unit::Slots,
        )
        .map_err(|why| Problem::invalid("invalid_window", why))
    });
    let on_channel = request.on_channel.map(|json| {
        channel_number(&scalar(json)).map_err(|why| Problem::invalid("invalid_channel", why))
    });
    Ok(Rules {
        min_period: min_period.transpose()?,
        on_channel: on_channel.transpose()?,
    })
}

/// Decodes the `content_base64` of a page or a file.
pub fn decode_content(base64: &str) -> Result<Vec<u8>, Problem> {
    // Line breaks are allowed, because the `base64` command wraps its output.
    let bytes = BASE64
        .decode(base64)
        .or_else(|_| BASE64.decode(base64.replace(['\r', '\n'], "")));
    bytes.map_err(|error| {
        Problem::invalid(
            "invalid_content",
            format!("content_base64 is not standard Base64: {error}"),
        )
    })
}

/// Decodes and checks a requested page's `content_base64` and `media_type`. Returns `None` if the
/// request gives no content.
fn content(request: &PageRequest, app: &App) -> Result<Option<Arc<Content>>, Problem> {
    let Some(base64) = &request.content_base64 else {
        if request.media_type.is_some() {
            return Err(Problem::invalid(
                "invalid_content",
                "media_type describes content_base64; give both or neither",
            ));
        }
        return Ok(None);
    };
    let bytes = decode_content(base64)?;
    let most = app.config.max_page_size;
    if bytes.len() > most {
        let detail = format!(
            "the content is {} bytes long, over the limit of {most}",
            bytes.len()
        );
        return Err(
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
                .with_cure("shorten it, or raise max_page_size", Some("max_page_size")),
        );
    }
    let media_type = media_type(
        "media_type",
        request.media_type.as_deref().map(str::as_bytes),
    )?;
    Ok(Some(Arc::new(Content {
        version: 0,
        media_type,
        bytes,
    })))
}

/// Parses the time in a page's `from` or `until`, as named by `field`, and finds its slot. Returns
/// `None` if the field was left out.
fn moment(
    field: &str,
    given: Option<&RawValue>,
    app: &App,
    now_us: u64,
) -> Result<Option<Moment>, Problem> {
    let Some(json) = given else { return Ok(None) };
    let text = scalar(json);
    let invalid = |why: String| Problem::invalid("invalid_time", format!("{field} {why}"));
    let clock = &app.service.current.clock;
    let moment = clock.moment(text.parse().map_err(invalid)?, now_us);
    moment.map(Some).ok_or_else(|| {
        invalid(format!(
            "{} is too far in the future; leave it out",
            quoted(&text)
        ))
    })
}
