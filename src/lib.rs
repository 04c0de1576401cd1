//! A broadcast scheduler that guarantees each page's longest wait, on provably few channels.

pub mod schedule;
