//! `/v1/providers`: what each provider uses, and its limits.

use axum::extract::State;
use axum::response::Response;

use crate::api::providers::{ProviderBody, ProviderList};
use crate::http::app::AppState;
use crate::http::json::Json;
use crate::service::{self, Usage};

/// Converts every provider and its usage to the JSON form, sorted by name.
pub(super) fn provider_bodies(state: &service::State) -> Vec<ProviderBody> {
    let providers = state.usage.providers.all().iter().enumerate();
    let mut bodies: Vec<_> = providers
        .map(|(number, provider)| {
            let usage = state.usage.total(number);
            ProviderBody {
                name: provider.name.to_string(),
                prefix: provider.prefix.clone(),
                allow: provider.allow.iter().map(|it| it.name().into()).collect(),
                pages: usage.pages.cast_unsigned(),
                files: usage.files.cast_unsigned(),
                bytes: usage.bytes.cast_unsigned(),
                uploading_bytes: state.uploading_bytes(provider).cast_unsigned(),
                load: Usage::channels(usage.load),
                used: Usage::channels(usage.used),
                max_load: provider.max_load,
                max_pages: provider.max_pages,
                max_bytes: provider.max_bytes,
            }
        })
        .collect();
    bodies.sort_by(|a, b| a.name.cmp(&b.name));
    bodies
}

/// List the providers and their usage
///
/// The list is empty unless the server runs with `--providers`.
#[utoipa::path(get, path = "/v1/providers", tag = "service", responses(
    (status = 200, description = "Every provider", body = ProviderList),
))]
pub(super) async fn list_providers(State(app): AppState) -> Response {
    let state = app.service.current.view().state;
    let work = state.usage.providers.all().len();
    let answer = move || {
        Json(ProviderList {
            providers: provider_bodies(&state),
        })
    };
    app.build_response(work, answer).await
}
