//! What `lacecast publish` decides. It prints nothing, and parses no arguments.

pub mod film;
mod film_check;
mod gate;
pub mod local;
mod notifier;
pub mod outcome;
mod requests;
pub mod round;
pub mod rules;
pub mod voice;
pub mod watch;
mod writers;
