//! The steps of an upload under way: storing its pieces, and reserving its bytes.

use std::time::Duration;

use super::edits::Draft;
use super::request::UploadChunk;
use crate::file::FilePath;
use crate::limits;
use crate::service::rejection::Rejection;
use crate::store::Reservation;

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

/// How many bytes an upload has reserved; 0 if it has no reservation.
pub(super) fn reserved_bytes(draft: &Draft, upload: u64) -> i64 {
    let reservation = draft.state.usage.reservations.get(&upload);
    reservation.map_or(0, |it| it.bytes.cast_signed())
}

/// Rejects a chunk if its upload has stored nothing for so long that the sweeper may have deleted
/// the earlier pieces.
pub(super) fn check_upload_timeout(draft: &Draft, chunk: &UploadChunk) -> Result<(), Rejection> {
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
