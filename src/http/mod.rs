//! The HTTP server: connections, access and errors here, and a file for each resource in `routes`.

mod access;
mod air_state;
mod app;
mod body;
mod conditions;
mod guard;
mod incoming;
mod json;
mod metrics;
mod params;
mod pipeline;
mod problem;
mod quota;
mod response_budget;
mod route_table;
mod routes;
mod server;
mod tls;
mod traffic;
mod transmitters;

pub use access::{Access, Tokens};
pub use app::Config;
pub use server::Server;
pub use tls::tls_acceptor;
#[cfg(test)]
pub use {app::App, pipeline::Pipeline};
