//! The running service: one writer, any number of readers, and the slot clock between them.

mod background;
mod channel_pages;
mod clock;
mod current;
mod cycle;
mod draft;
pub mod feed;
mod files;
mod handle;
mod journal;
mod lists;
pub mod metrics;
mod rejection;
mod sampler;
mod startup;
mod state;
mod sweeper;
mod writer;

pub use background::{background, on_own_thread};
pub use channel_pages::ChannelPages;
pub use clock::Clock;
pub use current::{CurrentState, View};
pub use cycle::Cycle;
pub use draft::{Action, Applying, Done, FileCondition, NewFile};
pub use handle::Service;
pub use rejection::Rejection;
pub use startup::{Config, audit};
pub use state::State;
