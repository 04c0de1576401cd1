//! The HTTP requests of a round of publishing, and how their errors are classified.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use anyhow::{Error, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;

use super::local::LocalFile;
use super::report::{ServerInfo, WantedFile};
use crate::api::files::{
    BatchedFile, FileBody, FilePlan, FilePlanRequest, PlannedFile, PutFileQuery,
};
use crate::api::status::Status;
use crate::bad_input::bad_file;
use crate::client::{self, Client};
use crate::plan::files::FileSet;
use crate::policy_name;
use crate::units::SlotDuration;

/// How many times a plan is asked for again, a second apart, while the server is busy with others.
const PLAN_RETRIES: u32 = 10;

/// Fetches the server's status.
pub async fn server_info(client: &Client) -> Result<ServerInfo> {
    let status = client.status().await?;
    let slot = SlotDuration::from_micros(status.slot_duration_us).map_err(Error::msg)?;
    Ok(ServerInfo { status, slot })
}

/// Asks the server whether the `wanted` files would fit once the `removed` ones are gone, and in
/// which order to upload them. Changes nothing.
///
/// Unchanged files are included, so that the window which a refusal suggests would do for all.
pub async fn plan(
    client: &Client,
    wanted: &[WantedFile],
    removed: &[FileBody],
    server: &ServerInfo,
) -> Result<FilePlan> {
    let planned = |file: &WantedFile| PlannedFile {
        path: file.local.path.to_string(),
        size: file.local.stamp.size,
        sent_size: file.summary.packed_size,
        window: file.local.window.to_string(),
        loss: Some(file.loss.share().to_string()),
        risk: file.local.risk,
        sha256: Some(file.summary.sha256.clone()),
    };
    let request = FilePlanRequest {
        files: wanted.iter().map(planned).collect(),
        remove: removed.iter().map(|file| file.path.clone()).collect(),
    };
    let mut plan = client.plan_files(&request).await;
    for _ in 0..PLAN_RETRIES {
        if !matches!(&plan, Err(error) if error.status() == Some(429)) {
            break;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        plan = client.plan_files(&request).await;
    }
    if let Err(client::Error::Refused(problem)) = &mut plan
        && problem.code == "no_capacity"
    {
        problem.detail += &rate_advice(wanted, &server.status, server.slot).unwrap_or_default();
    }
    Ok(plan?)
}

/// Uploads one file with its settings, advancing `bar`, and returns the server's record of it.
pub async fn put(
    client: &Client,
    wanted: &WantedFile,
    bar: &indicatif::ProgressBar,
) -> Result<FileBody> {
    let local = &wanted.local;
    let file = File::open(&local.source).map_err(|error| bad_file(&local.source, error))?;
    let (query, bytes) = (settings(wanted), bar.wrap_read(file));
    Ok(client
        .put_file(&local.path, &query, bytes, local.stamp.size)
        .await?)
}

/// Reads a small file, and returns it with its settings as an item of a batch.
pub fn batched(wanted: &WantedFile) -> Result<BatchedFile> {
    let (local, size) = (&wanted.local, wanted.local.stamp.size);
    let mut bytes = Vec::with_capacity(size as usize);
    let read = File::open(&local.source).and_then(|file| file.take(size).read_to_end(&mut bytes));
    read.map_err(|error| bad_file(&local.source, error))?;
    let query = settings(wanted);
    Ok(BatchedFile {
        path: local.path.to_string(),
        content_base64: BASE64_STANDARD.encode(bytes),
        media_type: None,
        window: query.window,
        loss: query.loss,
        risk: query.risk,
        gzip: query.gzip,
        modified: query.modified,
        executable: query.executable,
        sha256: query.sha256,
    })
}

fn settings(wanted: &WantedFile) -> PutFileQuery {
    let LocalFile { stamp, window, .. } = &wanted.local;
    PutFileQuery {
        window: Some(window.to_string()),
        loss: Some(wanted.loss.share().to_string()),
        risk: wanted.local.risk,
        keep_risk: None,
        gzip: Some(wanted.summary.packed_size.is_some()),
        modified: stamp
            .modified
            .and_then(|time| Timestamp::from_second(time.as_secs().cast_signed()).ok()),
        executable: Some(stamp.is_executable),
        sha256: Some(wanted.summary.sha256.clone()),
    }
}

/// Whether an upload was stopped by its size or by a proxy, so that other files may still pass.
pub fn is_blocked_upload(error: &Error) -> bool {
    error.downcast_ref().is_some_and(|error: &client::Error| {
        error.status() == Some(413) || matches!(error, client::Error::UploadFailed { .. })
    })
}

/// Whether the error is a healthy server's refusal of this request, for example for lack of
/// capacity, as opposed to a failure of the server or the network.
pub fn is_refusal(error: &Error) -> bool {
    error.downcast_ref().is_some_and(|error: &client::Error| {
        matches!(error.status(), Some(400 | 409 | 413 | 422 | 507))
            || error.code() == Some("not_allowed")
    })
}

/// Returns a clause to append to a `no_capacity` error, which says what `--rate` would fit these
/// files, or why a higher rate is not the cure. `None` if the server's policy is unknown here.
fn rate_advice(wanted: &[WantedFile], status: &Status, slot: SlotDuration) -> Option<String> {
    let coded = |file: &WantedFile| {
        (
            file.local
                .coding(file.sent_size(), status.part_size, file.loss),
            slot.times(file.local.window.get().into()),
        )
    };
    let set = FileSet {
        files: wanted.iter().map(coded).collect(),
        part_size: status.part_size,
        policy: policy_name::parse(&status.policy, slot).ok()?,
    };
    Some(match set.lowest_rate(status.max_channels.unwrap_or(1)) {
        Some(rate) if rate.0 > status.rate_bps => {
            format!("; or start a new database with --rate {rate}")
        }
        Some(_) => "; they would fit but for what else is on air".into(),
        None => "; no rate is fast enough for this window".into(),
    })
}
