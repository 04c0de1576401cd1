//! The wire types that the server and its clients share, a file for each resource.

pub mod apply;
pub mod changes;
pub mod channel_set;
pub mod channels;
pub mod files;
pub mod pages;
pub mod plan;
pub mod problem;
pub mod schema;
pub mod slots;
pub mod status;
pub mod tree;
