//! A broadcast scheduler that guarantees each page's longest wait, on provably few channels.
//!
//! [`schedule`] is the scheduling core, for programs that embed it. The service around it is
//! reached through HTTP and the command line.

mod air;
mod api;
mod bad_input;
mod certificates;
pub mod cli;
mod client;
mod dashboard;
mod file;
mod http;
mod limits;
mod page;
mod page_file;
mod plan;
mod policy_name;
mod publish;
mod raw_json;
pub mod schedule;
mod service;
#[cfg(test)]
mod simulation;
mod store;
mod text;
mod units;
mod uptime;
