//! What `lacecast publish` decides. It prints nothing, and parses no arguments.

mod debounce;
pub mod film;
mod film_check;
pub mod local;
mod notifier;
pub mod report;
pub mod reporter;
mod requests;
pub mod round;
pub mod rules;
pub mod watch;
mod writers;
