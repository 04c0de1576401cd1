//! Putting versions of files on air, and taking them off.

use std::sync::Arc;
use std::time::Duration;

use super::audit;
use super::edits::{BYTES_PER_MICROSECOND, Draft};
use super::request::{FileCondition, FinishedUpload};
use super::uploads::{check_upload_timeout, release, reserved_bytes};
use crate::file::fit::{Trial, UnplacedFile};
use crate::file::{Coding, File, FilePath, Scheme, Strand, fdt_instance};
use crate::limits;
use crate::page::{ContentStamp, Milestones, Name, Page};
use crate::providers::Permission;
use crate::schedule::{Order, PageId, Placement, Slot, Window};
use crate::service::provider_check::authorize;
use crate::service::rejection::Rejection;
use crate::service::usage::Usage;
use crate::store::AuditSummary;

/// How long a transmitter that is a round trip of 200 ms away is given to learn of a new file from
/// the feed. A small file's bytes come in the feed too.
const NOTIFY_TIME: Duration = Duration::from_millis(400);
/// The further time that a transmitter is given to connect, agree on TLS and ask for a file that is
/// too large to come in the feed.
const DOWNLOAD_SETUP_TIME: Duration = Duration::from_millis(600);
/// The further time that such a transmitter is given for each round trip that a batch costs it.
const ROUND_TRIP_TIME: Duration = Duration::from_millis(200);
/// How many rows one file of a batch counts as, when the batch's delay is estimated.
const ROWS_PER_FILE: usize = 4;
/// For how many microseconds after its end the bytes of a file's old version stay, for clients that
/// are still reading them.
pub const OLD_VERSION_GRACE_US: u64 = 5_000_000;

/// The version of a file that a request has put on air, found there already, or removed.
#[derive(Debug)]
pub struct FileChange {
    pub file: Arc<File>,
    /// The first slot in which a removed file is off the air. `None` if the file was not removed.
    pub end_slot: Option<Slot>,
    /// Whether the request put a file on air at a path that had none.
    pub is_new: bool,
}

/// The progress of one request that changes one file or many. All its changes share one effect
/// slot, one revision and one entry in the audit log.
struct FileRequest {
    /// The highest page id from before the request.
    last_before: PageId,
    /// How much longer than usual the request needs before it can take effect.
    delay: Duration,
    /// How much longer than one file alone a transmitter needs to get the request's files.
    fetch_time: Duration,
    /// The effect slot, once a change has needed it.
    effect: Option<Slot>,
    summary: AuditSummary,
}

impl FileRequest {
    fn new(draft: &Draft) -> Self {
        Self {
            last_before: draft.state.last_page,
            delay: Duration::ZERO,
            fetch_time: Duration::ZERO,
            effect: None,
            summary: AuditSummary::default(),
        }
    }

    fn effect(&mut self, draft: &mut Draft) -> Slot {
        *self
            .effect
            .get_or_insert_with(|| draft.reserve_effect_slot(self.delay))
    }

    /// Notes a change to `path` that is about to be made, and the version that it ends.
    fn start_change(&mut self, draft: &mut Draft, path: &FilePath, ended: Option<&File>) {
        if self.summary.names.is_empty() {
            draft.state.revision += 1;
        }
        self.summary.add_name(path.as_str());
        for strand in ended.into_iter().flat_map(File::pages) {
            self.summary.add_older_page(strand);
        }
    }

    /// Records the request's changes, if it has made any, in the feed and the audit log.
    fn finish(self, draft: &mut Draft, action: &str) {
        if !self.summary.names.is_empty() {
            draft.index_added_after(self.last_before);
            audit::record(draft, action, self.last_before, self.summary);
        }
    }
}

/// Puts an uploaded file on air as the next version at its path, unless the same file is on air
/// already.
pub fn put_file(draft: &mut Draft, finished: FinishedUpload) -> Result<FileChange, Rejection> {
    let mut request = FileRequest::new(draft);
    let change = put(draft, &mut request, finished)?;
    request.finish(draft, "put_file");
    Ok(change)
}

/// Takes the file at `path` off the air from the first slot that can still change, if the condition
/// accepts it.
pub fn remove_file(
    draft: &mut Draft,
    path: FilePath,
    condition: &FileCondition,
) -> Result<FileChange, Rejection> {
    let mut request = FileRequest::new(draft);
    let change = remove(draft, &mut request, path, condition)?;
    request.finish(draft, "remove_file");
    Ok(change)
}

/// Removes the files at the paths in `removals` and then puts `uploads` on air, in order: all of
/// them, or none. Returns each removed and each uploaded file. A path with no file is left out.
pub fn change_files(
    draft: &mut Draft,
    removals: Vec<FilePath>,
    uploads: Vec<FinishedUpload>,
) -> Result<Vec<FileChange>, Rejection> {
    let sizes = || uploads.iter().map(|upload| upload.coding.size);
    let bytes: u64 = sizes().sum();
    let delay = draft.estimate_delay(
        ROWS_PER_FILE * (removals.len() + uploads.len()),
        bytes,
        Order::Given,
    );
    let downloads = sizes()
        .filter(|size| *size > limits::FEED_FILE_BYTES)
        .count();
    let round_trips =
        bytes as usize / limits::FEED_CONTENT_BYTES + downloads / limits::SMALL_DOWNLOADS;
    let mut request = FileRequest {
        delay,
        fetch_time: 2 * delay + ROUND_TRIP_TIME * round_trips as u32,
        ..FileRequest::new(draft)
    };
    let at = |path: FilePath| move |cause| Rejection::InFile(path, Box::new(cause));
    let always: FileCondition = Box::new(|_| true);
    draft.all_or_none(|draft| {
        let mut changes = Vec::new();
        for path in removals {
            match remove(draft, &mut request, path.clone(), &always) {
                Err(Rejection::UnknownFile(_)) => {}
                removed => changes.push(removed.map_err(at(path))?),
            }
        }
        for upload in uploads {
            let path = upload.asked.path.clone();
            changes.push(put(draft, &mut request, upload).map_err(at(path))?);
        }
        if let Some(effect) = request.effect {
            // Transmitters read a long change before any later one, so no later one may overtake
            // it.
            draft.finality.forbid_changes_before(effect);
        }
        request.finish(draft, "change_files");
        Ok(changes)
    })
}

/// Puts one file on air as part of a request. The old version ends where the change takes effect,
/// so the new one may have its leaves. A rejection changes no slot.
fn put(
    draft: &mut Draft,
    request: &mut FileRequest,
    finished: FinishedUpload,
) -> Result<FileChange, Rejection> {
    let FinishedUpload {
        asked,
        coding,
        sums,
        packed,
        last_chunk,
    } = finished;
    authorize(&draft.caller, Permission::Files, asked.path.as_str())?;
    let old = draft.state.files.get(&asked.path).cloned();
    if !(asked.condition)(old.as_deref()) {
        return Err(Rejection::StaleFile);
    }
    if let Some(old) = &old
        && (&old.sums, old.window, old.coding.loss, &old.media_type)
            == (&sums, asked.window, asked.loss, &asked.media_type)
        // A new modification time alone is not worth sending the file again.
        && old.traits.wants_gzip == asked.traits.wants_gzip
        && old.traits.is_executable == asked.traits.is_executable
        && !asked.risk.needs_resend(old.coding.parts, || coding.parts)
    {
        release(draft, last_chunk.upload);
        return Ok(FileChange {
            file: old.clone(),
            end_slot: None,
            is_new: false,
        });
    }
    check_upload_timeout(draft, &last_chunk)?;
    if old.is_none() && draft.state.files.len() >= limits::FILES {
        return Err(Rejection::TooManyFiles);
    }
    let first_from = |text: &str| Some(draft.state.files.get_next(text)?.0);
    if let Some(other) = asked.path.clash(first_from) {
        return Err(Rejection::PathClash(asked.path, other.clone()));
    }

    let effect = request.effect(draft);
    // Receivers order versions by their first slots, so none may start before the version that it
    // follows.
    let removed = draft.state.removed_before_start.get(&asked.path).copied();
    let before = old.as_ref().map(|old| old.first_slot).or(removed);
    let first_slot = effect
        .max(fetched_by(draft, &coding, request.fetch_time))
        .max(before.unwrap_or(effect));
    let unplaced = UnplacedFile {
        coding,
        window: asked.window,
        old: old.clone(),
    };
    let seats = find_seats(draft, unplaced)?;
    draft.check_page_limits(draft.state.live_pages(), seats.len() as u64)?;
    let first_page = draft.next_id();
    let file = Arc::new(File {
        id: old.as_ref().map_or(first_page.0, |old| old.id),
        path: asked.path,
        version: old.as_ref().map_or(1, |old| old.version + 1),
        object: new_object_id(draft, last_chunk.upload),
        media_type: asked.media_type,
        window: asked.window,
        coding,
        sums,
        traits: asked.traits,
        packed,
        upload: last_chunk.upload,
        first_page,
        strands: seats
            .iter()
            .map(|(window, placement)| Strand {
                window: *window,
                leaf: placement.leaf(),
            })
            .collect(),
        first_slot,
    });

    draft.check_provider_limits(|check| {
        let reserved = reserved_bytes(draft, file.upload);
        check.change_file(&file.path, Usage::of_stored_file(&file), -reserved);
    })?;

    release(draft, file.upload);
    request.start_change(draft, &file.path, old.as_deref());
    if let Some(old) = &old {
        take_off_air(draft, old, effect);
        request.summary.replaced += 1;
    } else {
        request.summary.added += 1;
    }
    put_on_air(draft, &file, &seats);
    let random = (file.upload % u64::from(u32::MAX)) as u32;
    draft.state.broadcast.get_or_insert(random + 1);
    draft.changes.uploads.pieces.extend(last_chunk.pieces);
    if last_chunk.last_stored_us.is_some() {
        let kept = &mut draft.changes.uploads.kept_until_us;
        kept.push((file.upload, None));
    }
    Ok(FileChange {
        file,
        end_slot: None,
        is_new: old.is_none(),
    })
}

/// Takes one file off the air as part of a request.
fn remove(
    draft: &mut Draft,
    request: &mut FileRequest,
    path: FilePath,
    condition: &FileCondition,
) -> Result<FileChange, Rejection> {
    authorize(&draft.caller, Permission::Files, path.as_str())?;
    let Some(file) = draft.state.files.get(&path).cloned() else {
        return Err(Rejection::UnknownFile(path));
    };
    if !condition(Some(&file)) {
        return Err(Rejection::StaleFile);
    }
    let effect = request.effect(draft);
    request.start_change(draft, &path, Some(&file));
    take_off_air(draft, &file, effect);
    request.summary.retired += 1;
    Ok(FileChange {
        file,
        end_slot: Some(effect),
        is_new: false,
    })
}

/// The first slot by which a transmitter can have the bytes, and for RaptorQ its encoder.
/// `batch_time` is the further time that the transmitter needs for the rest of a batch.
fn fetched_by(draft: &Draft, coding: &Coding, batch_time: Duration) -> Slot {
    let passes = if coding.scheme() == Scheme::RaptorQ {
        2
    } else {
        1
    };
    let clock = &draft.current.clock;
    let mut time = NOTIFY_TIME
        + batch_time
        + Duration::from_micros(passes * coding.size / BYTES_PER_MICROSECOND);
    if coding.size > limits::FEED_FILE_BYTES {
        time += DOWNLOAD_SETUP_TIME;
    }
    Slot(clock.slot_at(clock.now_us() + time.as_micros() as u64).0 + 1)
}

/// Finds a window and a placement for each of a file's strands, and changes nothing. Fails if the
/// schedule has no room.
fn find_seats(
    draft: &Draft,
    unplaced: UnplacedFile,
) -> Result<Vec<(Window, Placement)>, Rejection> {
    let trial = Trial {
        schedule: draft.state.schedule.clone(),
        slot: draft.current.clock.slot_duration,
    };
    trial
        .clone()
        .seat(&unplaced)
        .ok_or_else(|| Rejection::no_room(&trial, &[unplaced]))
}

/// Derives a new version's FLUTE object id from its upload's random id. The FDT instance id that
/// follows from it must not be that of a file on air, because receivers ignore an FDT whose
/// instance id they have just had. Nor may it be 0, which is the empty FDT's.
fn new_object_id(draft: &Draft, upload: u64) -> u64 {
    // The uploads of a batch have neighbouring ids. Scattering them keeps the search below short.
    let mut object = upload.wrapping_mul(0x9e37_79b9_7f4a_7c15) % (limits::JSON_INTEGER / 2);
    while fdt_instance(object) == 0 || draft.state.fdt_instances.contains(&fdt_instance(object)) {
        object += 1;
    }
    object
}

/// Retires a file's strands in slot `effect`, and sets the time after which the sweeper may delete
/// its bytes.
fn take_off_air(draft: &mut Draft, file: &File, effect: Slot) {
    for id in file.pages() {
        if let Some(strand) = draft.state.page(id).cloned() {
            draft.retire(strand, effect);
        }
    }
    // No client needs a version that ends before it starts, so its grace period begins now.
    let end_us = if file.first_slot < effect {
        draft.current.clock.start_us(effect)
    } else {
        draft.current.clock.now_us()
    };
    let until_us = end_us + OLD_VERSION_GRACE_US;
    draft
        .changes
        .uploads
        .kept_until_us
        .push((file.upload, Some(until_us)));
}

/// Adds a file's strands to the draft as pages, at the placements that `find_seats` chose.
fn put_on_air(draft: &mut Draft, file: &Arc<File>, seats: &[(Window, Placement)]) {
    let milestones = Milestones {
        file: Some(file.clone()),
        ..Milestones::NONE
    };
    for (id, (window, placement)) in file.pages().zip(seats) {
        draft
            .state
            .schedule
            .restore(id, *window, placement)
            .expect("the leaf was found open");
        let strand = Page {
            id,
            name: Name::from(&file.path),
            window: *window,
            leaf: placement.leaf(),
            first_slot: placement.leaf().first_from(file.first_slot),
            life: milestones.clone().into(),
            metadata: None,
            content: ContentStamp::default(),
        };
        draft.add(strand, placement);
    }
}
