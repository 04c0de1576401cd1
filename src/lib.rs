//! A broadcast scheduler that guarantees each page's longest wait, on provably few channels.
//!
//! A page is an item that repeats, and its window is the longest that a receiver may wait for it,
//! in slots. A [`Schedule`](schedule::Schedule) gives each page a channel and its slots, one page
//! at a time and for good:
//!
//! ```
//! use lacecast::schedule::{PageId, Policy, Schedule, Slot, Window};
//!
//! let mut schedule = Schedule::new(Policy::Dynamic);
//! let (news, weather, tides) = (PageId(1), PageId(2), PageId(3));
//! schedule.place(news, Window::new(2).unwrap())?;
//! schedule.place(weather, Window::new(4).unwrap())?;
//! let leaf = schedule.place(tides, Window::new(5).unwrap())?;
//!
//! // One channel carries all three. The tides go out in every fourth slot, which is within their window.
//! assert_eq!((schedule.channels(), leaf.period.get()), (1, 4));
//! let on_air = [0, 1, 2, 3].map(|slot| schedule.page_at(leaf.channel, Slot(slot)));
//! assert_eq!(on_air, [news, weather, news, tides].map(Some));
//! # Ok::<(), lacecast::schedule::Refusal>(())
//! ```
//!
//! The default feature `service` adds the `lacecast` program, which is reached through HTTP and the
//! command line. With `default-features = false`, the crate has only [`schedule`] and the few
//! crates that it needs.

// Parts of `schedule` that are not public, such as compaction, are there for the service.
// A build for fuzzing leaves `cli` out, so that only the parsers are compiled to machine code.
#![cfg_attr(
    any(not(feature = "service"), fuzzing),
    allow(dead_code, unused_imports)
)]

pub mod schedule;

#[cfg(feature = "service")]
mod air;
#[cfg(feature = "service")]
mod api;
#[cfg(feature = "service")]
mod bad_input;
#[cfg(feature = "service")]
mod certificates;
#[cfg(all(feature = "service", not(fuzzing)))]
pub mod cli;
#[cfg(feature = "service")]
mod client;
#[cfg(feature = "service")]
mod dashboard;
#[cfg(feature = "service")]
mod file;
#[cfg(all(any(test, fuzzing), feature = "service"))]
pub mod fuzz;
#[cfg(feature = "service")]
mod http;
#[cfg(feature = "service")]
mod limits;
#[cfg(feature = "service")]
mod page;
#[cfg(feature = "service")]
mod page_file;
#[cfg(feature = "service")]
mod plan;
#[cfg(feature = "service")]
mod policy_name;
#[cfg(feature = "service")]
mod providers;
#[cfg(feature = "service")]
mod publish;
#[cfg(feature = "service")]
mod raw_json;
#[cfg(feature = "service")]
mod service;
#[cfg(all(test, feature = "service"))]
mod simulation;
#[cfg(feature = "service")]
mod store;
#[cfg(feature = "service")]
mod text;
#[cfg(feature = "service")]
mod units;
#[cfg(feature = "service")]
mod uptime;
