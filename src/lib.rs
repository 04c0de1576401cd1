//! A broadcast scheduler that guarantees each page's longest wait, on provably few channels.

mod limits;
mod page;
pub mod schedule;
mod service;
mod store;
