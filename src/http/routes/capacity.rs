//! `/v1/capacity`: what still fits.

use axum::extract::State;
use axum::response::Response;

use crate::api::capacity::{Capacity, CapacityQuery};
use crate::api::problem::Problem;
use crate::http::app::AppState;
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::http::params::Query;
use crate::limits;
use crate::service::capacity::{fitting_pages, shortest_window};
use crate::units::Unit;

/// See what still fits
///
/// This request changes nothing, and reserves nothing. With a provider's token, the provider's
/// limits count too.
#[utoipa::path(get, path = "/v1/capacity", tag = "service", params(CapacityQuery), responses(
    (status = 200, description = "What would be accepted now", body = Capacity),
    (status = 422, description = "`invalid_window`"),
))]
pub(super) async fn get_capacity(
    State(app): AppState,
    CallerService(service): CallerService,
    Query(query): Query<CapacityQuery>,
) -> Result<Response, Problem> {
    let slot = service.current.clock.slot_duration;
    let window = query.window.map(|text| slot.window(&text, Unit::Slots));
    let window = window
        .transpose()
        .map_err(|why| Problem::invalid("invalid_window", why))?;
    let work = window.map_or(0, |_| limits::COUNTED_FITS as usize);
    let answer = move || {
        let state = service.current.view().state;
        Json(Capacity {
            shortest_window: shortest_window(&service, &state).map(|it| it.get()),
            window: window.map(|it| it.get()),
            fits: window.map(|window| fitting_pages(&service, &state, window)),
        })
    };
    Ok(app.build_response(work, answer).await)
}
