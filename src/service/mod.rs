//! The running service: one writer, any number of readers, and the slot clock between them.
//!
//! [`start`] loads the store, and returns a [`Service`] handle and the `Writer`. The whole schedule
//! is in memory as a [`State`], which is immutable once readers can see it and is cheap to clone.
//!
//! A change goes through these steps:
//!
//! 1. A method of [`Service`] checks what needs the database (`list_checks`), and queues a request
//!    (`queue`).
//! 2. The writer (`writer`) runs the request on a draft of the next revision (`draft`). The request
//!    gets an effect slot that is not final (`finality`), and the schedule places its pages.
//! 3. The writer commits the draft, posts its state in [`CurrentState`], and lets the method
//!    return.
//!
//! Readers take a [`View`] from [`CurrentState`], and never wait for any of this. Transmitters keep
//! a copy of the schedule by following `feed`, which `journal` backs. This module knows no HTTP or
//! SQL.

mod background;
pub mod capacity;
mod channel_pages;
mod clock;
mod current;
mod cycle;
mod draft;
pub mod feed;
mod file_batch;
mod file_trial;
mod finality;
mod handle;
mod journal;
mod list_checks;
pub mod metrics;
mod page_limits;
mod provider_check;
mod queue;
mod rejection;
mod sampler;
mod startup;
mod state;
mod sweeper;
mod upload;
mod usage;
mod writer;

pub use background::{background, on_own_thread};
pub use channel_pages::ChannelPages;
pub use clock::Clock;
pub use current::{CurrentState, View};
pub use cycle::Cycle;
pub use draft::{Action, ApplyOptions, FileChange, FileCondition, NewFile};
pub use file_batch::{WholeFile, change_files};
pub use file_trial::{TrialFile, try_files};
pub use handle::Service;
pub use queue::Committed;
pub use rejection::Rejection;
pub use startup::{Config, audit, start};
pub use state::State;
pub use sweeper::Sweeper;
pub use upload::Upload;
pub use usage::Usage;
