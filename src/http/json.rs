//! JSON responses.

use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

/// The first size of a JSON response's buffer, which is enough for one slot or one page.
const USUAL_BYTES: usize = 384;

/// A response with `T` as its JSON body. It is quicker than axum's `Json`, which starts with a
/// smaller buffer and writes through an adapter.
pub struct Json<T>(pub T);

impl<T: Serialize> Json<T> {
    /// Builds the response in a buffer that has room for `more_bytes` than usual.
    pub fn with_room_for(self, more_bytes: usize) -> Response {
        let mut bytes = Vec::with_capacity(USUAL_BYTES + more_bytes);
        let written = serde_json::to_writer(&mut bytes, &self.0);
        answer(written.map(|()| bytes))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        self.with_room_for(0)
    }
}

/// Wraps serialized JSON in a response, or gives a 500 if serializing failed.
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
