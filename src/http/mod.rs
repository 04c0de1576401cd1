//! The HTTP server, built on hyper, axum and tower-http. A request passes through these steps:
//!
//! 1. `server.rs` accepts the connection, within the limits on number and time.
//! 2. `pipeline.rs` applies tower-http's layers, and calls axum's router. Polls take a shortcut.
//! 3. `guard.rs` checks the access that the route declared in the table in `routes/mod.rs`.
//! 4. A handler in `routes/` parses the request and calls `Service`. A read is answered from a view
//!    of the current state. A change, such as `routes::pages::register_page`, is queued for the
//!    service's writer, and is answered only after its commit.
//!
//! Every error is a `Problem`, which `problem.rs` turns into a response. Handlers share one `App`,
//! which holds the limits on concurrent work. They move long work off the request threads, so that
//! it never delays a transmitter's poll.

mod access;
mod air_state;
mod app;
mod body;
mod caller;
mod conditions;
mod content_cache;
mod guard;
mod incoming;
mod json;
mod metrics;
mod params;
mod pipeline;
mod problem;
mod quota;
mod refusal_log;
mod response_budget;
mod route_table;
mod routes;
mod server;
mod tls;
mod traffic;
mod transmitters;

pub use access::{Access, AccessTokens, Tokens};
pub use app::Config;
pub use server::Server;
pub use tls::tls_acceptor;
#[cfg(test)]
pub use {app::App, pipeline::Pipeline};
