//! A broadcast scheduler that guarantees each page's longest wait, on provably few channels.

mod air;
mod client;
mod dashboard;
mod http;
mod limits;
mod page;
mod plan;
pub mod schedule;
mod service;
mod store;
