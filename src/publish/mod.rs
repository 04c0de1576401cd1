//! What `lacecast publish` decides. It prints nothing, and knows no flags.

pub mod local;
