//! The real binary, driven as its users drive it, on loopback.
//!
//! With `LACECAST_TEST_POSTGRES` set, the same tests run on PostgreSQL. Tests that need it, or that
//! wait out a timeout, are marked `ignore`; `.ci/run` runs them all.
#![cfg(unix)]

mod access;
mod air;
mod air_state;
mod answers;
mod apply;
mod audit;
mod capacity;
mod certificates;
mod changes;
mod cli;
mod cluster;
mod content;
mod database;
mod faults;
mod file_batches;
mod files;
mod film;
mod following;
mod habits;
mod handover;
mod harness;
mod layout;
mod limits;
mod memory;
mod metrics;
mod names;
mod pages;
mod patterns;
mod polling;
mod postgres;
mod provider_limits;
mod providers;
mod publish;
#[cfg(target_os = "linux")]
mod publish_rules;
mod receive;
mod receive_outputs;
mod relay;
mod releases;
mod reload;
mod routing;
mod rule_lists;
mod rules;
mod rules_on_air;
mod settings;
mod slots;
mod sources;
mod sqlite;
mod startup;
mod storage;
mod transmitter;
