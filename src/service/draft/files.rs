//! Putting a version of a file on air, and taking it off.

use std::sync::Arc;
use std::time::Duration;

use super::audit;
use super::edits::{BYTES_PER_MICROSECOND, Draft};
use super::request::{FileCondition, FinishedUpload, UploadChunk};
use crate::file::fit::{Trial, UnplacedFile};
use crate::file::{Coding, File, FilePath, Scheme, Strand, fdt_instance};
use crate::limits;
use crate::page::{ContentStamp, Milestones, Name, Page};
use crate::providers::Permission;
use crate::schedule::{Placement, Slot, Window};
use crate::service::provider_check::authorize;
use crate::service::rejection::Rejection;
use crate::service::usage::Usage;
use crate::store::{AuditSummary, Reservation};

/// How long a transmitter that is a round trip of 200 ms away is given to learn of a new file from
/// the feed. A small file's bytes come in the feed too.
const NOTIFY_TIME: Duration = Duration::from_millis(400);
/// The further time that a transmitter is given to connect, agree on TLS and ask for a file that is
/// too large to come in the feed.
const DOWNLOAD_SETUP_TIME: Duration = Duration::from_millis(600);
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

/// Stores some pieces of an upload, which no file has yet.
pub fn store_chunk(draft: &mut Draft, chunk: UploadChunk) -> Result<(), Rejection> {
    check_upload_timeout(draft, &chunk)?;
    let until_us = upload_expiry_us(draft);
    draft
        .changes
        .uploads
        .kept_until_us
        .push((chunk.upload, Some(until_us)));
    draft.changes.uploads.pieces.extend(chunk.pieces);
    Ok(())
}

/// When an upload that makes progress now counts as abandoned, on the slot clock. The wait is twice
/// the limit, so that no server sweeps what another, by its own clock, still accepts.
fn upload_expiry_us(draft: &Draft) -> u64 {
    draft.current.clock.now_us() + 2 * limits::UPLOAD_TIME.as_micros() as u64
}

/// Makes or renews an upload's reservation of `bytes` in all, if its providers' limits allow that.
pub fn reserve(
    draft: &mut Draft,
    upload: u64,
    path: FilePath,
    bytes: u64,
) -> Result<(), Rejection> {
    let more = bytes.cast_signed() - reserved_bytes(draft, upload);
    draft.check_provider_limits(|check| {
        check.change_file(&path, draft.state.usage_of_path(&path), more);
    })?;
    let reservation = Reservation {
        path,
        bytes,
        until_us: upload_expiry_us(draft),
    };
    // Other servers read the reservations when they see a new revision.
    draft.state.revision += 1;
    draft
        .state
        .usage
        .reservations
        .insert(upload, reservation.clone());
    draft
        .changes
        .uploads
        .reservations
        .push((upload, Some(reservation)));
    Ok(())
}

/// Ends an upload's reservation, if it has one.
pub fn release(draft: &mut Draft, upload: u64) {
    if draft.state.usage.reservations.remove(&upload).is_some() {
        draft.state.revision += 1;
        draft.changes.uploads.reservations.push((upload, None));
    }
}

fn reserved_bytes(draft: &Draft, upload: u64) -> i64 {
    let reservation = draft.state.usage.reservations.get(&upload);
    reservation.map_or(0, |it| it.bytes.cast_signed())
}

/// Rejects a chunk if its upload has stored nothing for so long that the sweeper may have deleted
/// the earlier pieces.
fn check_upload_timeout(draft: &Draft, chunk: &UploadChunk) -> Result<(), Rejection> {
    let now_us = draft.current.clock.now_us();
    match chunk.last_stored_us {
        Some(last_us)
            if Duration::from_micros(now_us.saturating_sub(last_us)) > limits::UPLOAD_TIME =>
        {
            Err(Rejection::UploadTimedOut)
        }
        _ => Ok(()),
    }
}

/// Puts an uploaded file on air as the next version at its path, unless the same file is on air
/// already. The old version ends where the change takes effect, so the new one may have its leaves.
pub fn put_file(draft: &mut Draft, finished: FinishedUpload) -> Result<FileChange, Rejection> {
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
        // A new time alone is not worth sending the file again.
        && (old.traits.wants_gzip, old.traits.is_executable) == (asked.traits.wants_gzip, asked.traits.is_executable)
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

    let effect = draft.reserve_effect_slot(Duration::ZERO);
    // Receivers order versions by their first slots, so none may start before the version that it
    // follows.
    let before = old.as_ref().map(|old| old.first_slot).or(draft
        .state
        .removed_before_start
        .get(&asked.path)
        .copied());
    let first_slot = effect
        .max(fetched_by(draft, &coding))
        .max(before.unwrap_or(effect));
    let seats = find_seats(
        draft,
        UnplacedFile {
            coding,
            window: asked.window,
            old: old.clone(),
        },
    )?;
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
    let last_before = draft.state.last_page;
    draft.state.revision += 1;
    if let Some(old) = &old {
        take_off_air(draft, old, effect);
    }
    put_on_air(draft, &file, &seats);
    let random = (file.upload % u64::from(u32::MAX)) as u32;
    draft.state.broadcast.get_or_insert(random + 1);
    draft.changes.uploads.pieces.extend(last_chunk.pieces);
    draft
        .changes
        .uploads
        .kept_until_us
        .push((file.upload, None));
    let summary = AuditSummary {
        added: old.is_none().into(),
        replaced: old.is_some().into(),
        ..summarize_file(&file.path, old.as_deref())
    };
    audit::record(draft, "put_file", last_before, summary);
    Ok(FileChange {
        file,
        end_slot: None,
        is_new: old.is_none(),
    })
}

/// Takes the file at `path` off the air from the first slot that can still change, if the condition
/// accepts it.
pub fn remove_file(
    draft: &mut Draft,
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
    let effect = draft.reserve_effect_slot(Duration::ZERO);
    draft.state.revision += 1;
    take_off_air(draft, &file, effect);
    let summary = AuditSummary {
        retired: 1,
        ..summarize_file(&path, Some(&file))
    };
    audit::record(draft, "remove_file", draft.state.last_page, summary);
    Ok(FileChange {
        file,
        end_slot: Some(effect),
        is_new: false,
    })
}

/// A summary for the audit log that names a path, and the strands of the version that has ended.
fn summarize_file(path: &FilePath, ended: Option<&File>) -> AuditSummary {
    let mut summary = AuditSummary::default();
    summary.add_name(path.as_str());
    for strand in ended.into_iter().flat_map(File::pages) {
        summary.add_older_page(strand);
    }
    summary
}

/// The first slot by which a transmitter can have the bytes, and for RaptorQ its encoder.
fn fetched_by(draft: &Draft, coding: &Coding) -> Slot {
    let passes = if coding.scheme() == Scheme::RaptorQ {
        2
    } else {
        1
    };
    let clock = &draft.current.clock;
    let mut time =
        NOTIFY_TIME + Duration::from_micros(passes * coding.size / BYTES_PER_MICROSECOND);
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
    let mut object = upload % (limits::JSON_INTEGER / 2);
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
    // A version that is never due is over at once.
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
    let last_before = draft.state.last_page;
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
    draft.index_added_after(last_before);
}
