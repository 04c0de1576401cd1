//! The dashboard and the API viewer: static files, embedded in the binary. The router makes a
//! public route for each of `files`, and answers it with `serve`. The files hold no data: their
//! scripts fetch it from the API, with the user's token.

mod viewer;

use axum::body::Bytes;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Redirect, Response};
use include_dir::{Dir, include_dir};

static ASSETS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/src/dashboard/assets");

/// The stand-in file name for `/docs/`, which redirects to `/docs` because the viewer's relative
/// links would break under the trailing slash.
const DOCS_FOLDER: &str = "docs/";

/// The `Content-Security-Policy` of the dashboard, which allows nothing inline or from another
/// origin.
const DASHBOARD_CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
/// The `Content-Security-Policy` of `/docs`. It is looser than the dashboard's, because Swagger UI
/// has inline styles, and icons in `data:` URLs.
const VIEWER_CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Lists the URL path of each static file, with the name to pass to `serve`.
pub fn files() -> impl Iterator<Item = (String, &'static str)> {
    let names = ASSETS
        .files()
        .filter_map(|file| file.path().to_str())
        .chain(viewer::FILES.iter().map(|file| file.name))
        .chain([DOCS_FOLDER]);
    names.map(|name| match name {
        "index.html" => ("/".into(), name),
        "docs.html" => ("/docs".into(), name),
        DOCS_FOLDER => ("/docs/".into(), name),
        _ => (format!("/assets/{name}"), name),
    })
}

/// Returns the embedded file `name`, which comes from `files`, with its media type and security
/// headers.
pub async fn serve(name: &'static str) -> Response {
    if name == DOCS_FOLDER {
        return Redirect::permanent("../docs").into_response();
    }
    let embedded = ASSETS.get_file(name).map(|file| file.contents());
    let bytes = match viewer::FILES.iter().find(|file| file.name == name) {
        Some(file) => file.bytes().await,
        None => Bytes::from_static(embedded.unwrap_or_default()),
    };
    let media_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let headers = [
        (CONTENT_TYPE, media_type),
        (
            CONTENT_SECURITY_POLICY,
            if name == "docs.html" {
                VIEWER_CSP
            } else {
                DASHBOARD_CSP
            },
        ),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, bytes).into_response()
}
