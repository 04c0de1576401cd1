//! Tries whether files would be accepted, before any of their bytes are sent.

use super::handle::Service;
use super::provider_check::{LimitCheck, authorize};
use super::rejection::Rejection;
use super::usage::Usage;
use crate::file::FilePath;
use crate::file::fit::{self, Trial, UnplacedFile};
use crate::providers::Permission;
use crate::schedule::Schedule;

/// A file that a client means to upload.
pub struct TrialFile {
    pub path: FilePath,
    /// The file's size in bytes, before any compression.
    pub size: u64,
    pub unplaced: UnplacedFile,
}

/// Tries, on the readers' state, to remove the files at `removed` and then to put `files` in the
/// sequence of [`fit::order`]. Returns the schedule that would result with that sequence, or the
/// rejection that some step would get for lack of room, or from the caller's permissions and
/// limits. This is slow.
pub fn try_files(
    service: &Service,
    removed: &[FilePath],
    files: &[TrialFile],
) -> Result<(Schedule, Vec<usize>), Rejection> {
    for path in removed.iter().chain(files.iter().map(|file| &file.path)) {
        authorize(&service.caller, Permission::Files, path.as_str())?;
    }
    let state = service.current.view().state;
    let mut limits = LimitCheck::new(&state, &service.caller);
    let mut trial = Trial {
        schedule: state.schedule.clone(),
        slot: service.current.clock.slot_duration,
    };
    for old in removed.iter().filter_map(|path| state.files.get(path)) {
        trial.remove(old);
        if let Some(limits) = &mut limits {
            limits.change_file(&old.path, Usage::default(), 0);
        }
    }
    let before = trial.clone();
    let unplaced: Vec<_> = files.iter().map(|file| file.unplaced.clone()).collect();
    let mut first_excess = Ok(());
    let order = fit::order(&unplaced);
    for file in order.iter().map(|index| &files[*index]) {
        let seats = trial.seat(&file.unplaced);
        let seats = seats.ok_or_else(|| Rejection::no_room(&before, &unplaced))?;
        if let Some(limits) = &mut limits {
            let windows = seats.iter().map(|(window, _)| *window);
            limits.change_file(&file.path, Usage::of_file(file.size, windows), 0);
            first_excess = first_excess.and_then(|()| limits.check());
        }
    }
    // The excess of all the files tells the user more than that of the first which does not fit.
    limits.map_or(Ok(()), |limits| limits.check())?;
    first_excess.map(|()| (trial.schedule, order))
}
