//! A JSON answer.

use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

/// Enough for a slot or a page. axum's `Json` starts with less, and writes through an adapter.
const USUAL_BYTES: usize = 384;

pub struct Json<T>(pub T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        let mut bytes = Vec::with_capacity(USUAL_BYTES);
        let written = serde_json::to_writer(&mut bytes, &self.0);
        answer(written.map(|()| bytes))
    }
}

fn answer(json: serde_json::Result<Vec<u8>>) -> Response {
    match json {
        Ok(bytes) => {
            let mut response = Response::new(bytes.into());
            let media_type = const { HeaderValue::from_static("application/json") };
            response.headers_mut().insert(CONTENT_TYPE, media_type);
            response
        }
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
