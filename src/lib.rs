//! A broadcast scheduler that guarantees each page's longest wait, on provably few channels.
//!
//! [`schedule`] is the scheduling core, for programs that embed it. The service around it is
//! reached through HTTP and the command line.

mod air;
pub mod cli;
mod client;
mod dashboard;
mod http;
mod limits;
mod page;
mod plan;
pub mod schedule;
mod service;
mod store;
