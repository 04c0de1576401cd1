//! The logic of `lacecast publish`, which makes the server's files match files on this machine.
//!
//! The unit of work is a *round*: find the local files, compare them with those on air, ask the
//! server whether the result fits, and send the differences. Start at [`round::Publisher`].
//!
//! | file | its job |
//! | --- | --- |
//! | `rules.rs`, `local.rs` | finding the local files, with each one's path on air and window |
//! | `film.rs`, `film_check.rs` | a film's windows, and the checks before a film is sent |
//! | `round.rs`, `report.rs` | the steps of a round, and its result |
//! | `compare.rs` | comparing one file with its version on air |
//! | `sending.rs`, `requests.rs` | a round's batches and HTTP requests |
//! | `watch.rs`, `watch_state.rs`, `notifier.rs` | `--watch`: running a round after each change |
//! | `overtake.rs` | `--watch`: sending an urgent change during a long round |
//! | `debounce.rs`, `writers.rs` | `--watch`: holding back files that are still being written |
//!
//! This folder parses no arguments and prints nothing itself. Messages go through the callbacks of
//! a [`reporter::Reporter`].

mod compare;
mod debounce;
pub mod film;
mod film_check;
pub mod local;
mod notifier;
mod overtake;
pub mod report;
pub mod reporter;
mod requests;
pub mod round;
pub mod rules;
mod sending;
pub mod watch;
mod watch_state;
mod writers;
