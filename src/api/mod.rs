//! The wire types that the server and its clients share, a file for each resource.
//!
//! The routes serialize these types and the typed client parses them, so the two cannot disagree.
//! The types know nothing of axum or the service.
//!
//! The doc comments on the types and their fields become the descriptions in the OpenAPI document,
//! so write them for users of the API. Field names and schema names are promised to clients:
//! nothing may be removed or retyped, and no input may become required. A field that older servers
//! leave out must be optional or have a default.

pub mod apply;
pub mod audit;
pub mod capacity;
pub mod changes;
pub mod channel_set;
pub mod channels;
pub mod files;
pub mod pages;
pub mod plan;
pub mod problem;
pub mod providers;
pub mod schema;
pub mod slots;
pub mod status;
pub mod tree;
