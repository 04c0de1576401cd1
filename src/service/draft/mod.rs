//! Deciding requests, one at a time, on a state that no reader sees yet.
//!
//! A [`Draft`] has the steps that all changes are made of. Each kind of request is a function that
//! takes the draft, and returns a result type of its own or a `Rejection`. A request that is
//! rejected changes no slot, and one that changes the schedule adds an entry to the audit log.
//! Nothing here does any I/O: the writer commits the draft afterwards.

mod apply;
mod audit;
mod compact;
mod edits;
mod files;
mod page;
mod register;
mod request;
mod uploads;

pub use apply::{Action, Applied, apply, put_page};
pub use compact::{Compacted, compact};
pub use edits::Draft;
pub use files::{FileChange, OLD_VERSION_GRACE_US, change_files, put_file, remove_file};
pub use page::{forget, put_content, retire};
pub use register::{Registered, register};
pub use request::{
    ApplyOptions, ContentComparison, ContentCondition, FileCondition, FinishedUpload, NewFile,
    RequestedPages, UploadChunk,
};
pub use uploads::{release, reserve, store_chunk};
