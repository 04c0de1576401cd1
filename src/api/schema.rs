//! Types that exist for the OpenAPI document alone.

use utoipa::ToSchema;

/// A whole number of slots from 1 to 4294967295, or a duration, which rounds down to slots.
#[derive(serde::Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Window, examples(20, "2s", "500ms"))]
#[expect(
    dead_code,
    reason = "a schema only: windows are read from their text, to keep every digit"
)]
pub enum WindowInput {
    Slots(u32),
    Text(String),
}

/// A whole number of slots, a duration, which rounds up to slots, or a share of the window.
#[derive(serde::Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = MinPeriod, examples("100%", "1.5s", 15))]
#[expect(dead_code, reason = "a schema only")]
pub enum MinPeriodInput {
    Slots(u32),
    Text(String),
}

/// A body of raw bytes.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
#[expect(dead_code, reason = "a schema only")]
pub struct Bytes(Vec<u8>);
