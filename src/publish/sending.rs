//! Sends a round's removals and uploads, in the plan's order.
//!
//! Removals and small files share requests, so the time depends on the bytes and not on the round
//! trips. The server takes a batch whole or not at all. A batch that fails is therefore halved,
//! until the file at fault goes alone and gets an error of its own.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Error, Result};
use indicatif::{HumanCount, ProgressBar};

use super::debounce::QUIET_TIME;
use super::local::LocalFile;
use super::report::{Action, FileAction, WantedFile};
use super::requests::{self, is_blocked_upload, is_refusal};
use super::round::Publisher;
use crate::api::files::{FileBatchRequest, FileBody, FilePlan};
use crate::client::{self, Client};
use crate::limits;
use crate::text::counted;

/// The most bytes in one batch. In Base64 they stay well within the server's limit on a body.
const MAX_BATCH_BYTES: u64 = limits::FILE_BATCH_BODY_BYTES as u64 / 2;
/// The bytes in a round's first batch, which is sent before the link's speed is known.
const FIRST_BATCH_BYTES: u64 = 128 << 10;
/// How long a batch should take at most. That is far below the server's limit on a body's time, and
/// keeps the progress moving on a slow link.
const BATCH_TIME: Duration = Duration::from_secs(2);
/// The largest file that shares a request. For a larger one, Base64 costs more than a round trip.
const SMALL_FILE_BYTES: u64 = 1 << 20;
/// About how many bytes a file's path and settings add to a batch.
const ITEM_BYTES: u64 = 256;

/// One change that a round has to send.
#[derive(Clone, Copy)]
enum Step<'a> {
    Remove(&'a FileBody),
    Put(&'a WantedFile, Action),
}

impl<'a> Step<'a> {
    fn path(self) -> &'a str {
        match self {
            Self::Remove(old) => &old.path,
            Self::Put(wanted, _) => wanted.local.path.as_str(),
        }
    }

    /// How many bytes of a file the step uploads.
    fn bytes(self) -> u64 {
        match self {
            Self::Remove(_) => 0,
            Self::Put(wanted, _) => wanted.local.stamp.size,
        }
    }

    /// Returns the report's line for the step. `file` is the server's record after the change.
    fn reported(self, file: Option<FileBody>) -> FileAction {
        match self {
            Self::Put(wanted, action) => wanted.reported(action, file),
            Self::Remove(old) => FileAction {
                path: old.path.clone(),
                action: Action::Removed,
                size: old.size,
                window: old.window,
                file,
            },
        }
    }
}

/// How large the next batch may be.
struct BatchSize {
    /// The most steps. It is halved when a batch is refused, and doubled after any other request.
    steps: usize,
    /// The most bytes, which follows the link's speed.
    bytes: u64,
    /// The limit on `bytes`. It is lowered for the whole round by a proxy that stops a batch, or by
    /// a server that is too old for batches.
    ceiling: u64,
}

/// About how many bytes the steps make in a request, before Base64.
fn request_bytes(steps: &[Step]) -> u64 {
    steps.iter().map(|step| ITEM_BYTES + step.bytes()).sum()
}

impl BatchSize {
    const FIRST: Self = Self {
        steps: limits::BATCH_FILES,
        bytes: FIRST_BATCH_BYTES,
        ceiling: MAX_BATCH_BYTES,
    };

    /// Adapts to a request that has carried `bytes` in `time`. A batch that fails is not such a
    /// request.
    fn adapt(&mut self, bytes: u64, time: Duration) {
        self.steps = limits::BATCH_FILES.min(2 * self.steps);
        let in_time = (bytes as f64 * BATCH_TIME.div_duration_f64(time)) as u64;
        self.bytes = if time > BATCH_TIME {
            in_time
        } else {
            in_time.clamp(self.bytes, 4 * self.bytes)
        };
        self.bytes = self.bytes.clamp(FIRST_BATCH_BYTES / 8, MAX_BATCH_BYTES);
    }

    /// Returns the first of `steps` that fit in one request, which are at least one.
    fn take<'a, 'b>(&self, steps: &'a [Step<'b>]) -> &'a [Step<'b>] {
        let mut bytes = 0;
        let fitting = steps.iter().take(self.steps).take_while(|step| {
            bytes += ITEM_BYTES + step.bytes();
            bytes <= self.bytes.min(self.ceiling) && step.bytes() <= SMALL_FILE_BYTES
        });
        &steps[..fitting.count().max(1)]
    }

    /// Shrinks after a batch has failed. Returns the error if no smaller batch would get through.
    fn shrink(&mut self, batch: &[Step], error: Error) -> Result<()> {
        let status = error.downcast_ref().map(client::Error::status);
        match status {
            Some(Some(404 | 405)) => self.ceiling = 0,
            Some(Some(408)) => self.bytes = request_bytes(batch) / 16,
            _ if is_blocked_upload(&error) => self.ceiling = request_bytes(batch) / 2,
            // An error that is not the client's comes from reading one of the files.
            _ if is_refusal(&error) || matches!(status, None | Some(Some(429))) => {
                self.steps = batch.len() / 2;
            }
            _ => return Err(error),
        }
        Ok(())
    }
}

impl Publisher {
    /// Removes the `removed` files from the server, and then uploads the new and changed files in
    /// the plan's order. Returns the changes. A dry run only lists them.
    pub(super) async fn send(
        &mut self,
        wanted: &[WantedFile],
        plan: &FilePlan,
        removed: &[FileBody],
    ) -> Result<Vec<FileAction>> {
        let in_order = plan.order.iter().filter_map(|index| wanted.get(*index));
        let uploads = in_order.filter_map(|file| Some(Step::Put(file, file.action?)));
        let steps: Vec<_> = removed.iter().map(Step::Remove).chain(uploads).collect();
        if self.is_dry_run {
            return Ok(steps.iter().map(|step| step.reported(None)).collect());
        }
        self.send_in_batches(&steps).await
    }

    /// Sends the steps in order, as many in each request as [`BatchSize`] allows.
    async fn send_in_batches(&mut self, steps: &[Step<'_>]) -> Result<Vec<FileAction>> {
        let (client, total) = (self.client.clone(), HumanCount(steps.len() as u64));
        let bar = (self.reporter.transfer)(steps.iter().map(|step| step.bytes()).sum());
        let mut size = BatchSize::FIRST;
        let (mut changes, mut blocked, mut done) = (Vec::new(), None, 0);
        while let Some(first) = steps.get(done) {
            self.overtake_if_due(&[]).await;
            let mut batch = size.take(&steps[done..]).to_vec();
            let (count, path) = (batch.len(), first.path());
            batch.retain(|step| !self.is_outdated(*step));
            let started = Instant::now();
            bar.set_message(format!("{}/{total} files, {path}", HumanCount(done as u64)));
            let paths: Vec<_> = batch.iter().map(|step| step.path()).collect();
            let sent = self
                .with_overtaking(send_steps(&client, &batch, &bar), &paths)
                .await;
            let failed = |fault: Error| {
                let changes = changes.len();
                fault.context(format!(
                    "{path} was not published, after {changes} changes; running this again is safe"
                ))
            };
            match (sent, &batch[..]) {
                (Ok(mut made), _) => changes.append(&mut made),
                (Err(fault), [_, _, ..]) => {
                    size.shrink(&batch, fault).map_err(failed)?;
                    continue;
                }
                (Err(fault), [Step::Put(WantedFile { local, .. }, _)])
                    if self.is_watching && concerns_only(local, &fault) =>
                {
                    let context = format!("{} was not published", local.path);
                    self.handle_file_error(fault.context(context))?;
                }
                // Outside watch mode, carry on past a blocked upload. The round then fails with the
                // last such error, and warns of the earlier ones.
                (Err(fault), _) if is_blocked_upload(&fault) => {
                    if let Some((path, fault)) = blocked.replace((path, fault)) {
                        self.reporter
                            .warn(format!("{path} was not published: {fault:#}"));
                    }
                }
                (Err(fault), [Step::Remove(_)]) => return Err(fault),
                (Err(fault), _) => return Err(failed(fault)),
            }
            done += count;
            size.adapt(request_bytes(&batch), started.elapsed());
        }
        if let Some((path, fault)) = blocked {
            let done = counted(changes.len() as u64, "other change");
            return Err(fault.context(format!("{path} was not published, and {done} went through")));
        }
        Ok(changes)
    }

    /// Whether watch mode must leave a step to the next round, because its file has changed since
    /// the comparison. A file that has only grown still has the bytes that were compared.
    fn is_outdated(&mut self, step: Step) -> bool {
        let has_changed = match step {
            Step::Put(WantedFile { local, summary, .. }, _) if self.is_watching => {
                local.has_changed()
                    && !local
                        .sha256(local.stamp.size)
                        .is_ok_and(|sum| sum == summary.sha256)
            }
            _ => false,
        };
        if has_changed {
            self.watch.request_round_in(QUIET_TIME);
        }
        has_changed || self.watch.overtaking.sent.contains(step.path())
    }
}

/// Whether the error from uploading `file` is that file's own, so that other uploads may succeed.
fn concerns_only(file: &LocalFile, fault: &Error) -> bool {
    is_refusal(fault) || is_blocked_upload(fault) || file.has_changed()
}

/// Sends the steps in one request, advancing `bar`. A lone upload is streamed, so it may be large.
async fn send_steps(
    client: &Client,
    steps: &[Step<'_>],
    bar: &ProgressBar,
) -> Result<Vec<FileAction>> {
    let records = match steps {
        [] => Vec::new(),
        [Step::Remove(old)] => vec![client.remove_file(&old.path).await?],
        [Step::Put(wanted, _)] => vec![requests::put(client, wanted, bar).await?],
        _ => {
            let mut batch = FileBatchRequest::default();
            for step in steps {
                match step {
                    Step::Remove(old) => batch.remove.push(old.path.clone()),
                    Step::Put(wanted, _) => batch.files.push(requests::batched(wanted)?),
                }
            }
            let mut result = client.change_files(&batch).await?;
            bar.inc(steps.iter().map(|step| step.bytes()).sum());
            result.files.append(&mut result.removed);
            result.files
        }
    };
    let mut by_path: HashMap<_, _> = records
        .into_iter()
        .map(|it| (it.path.clone(), it))
        .collect();
    Ok(steps
        .iter()
        .map(|step| step.reported(by_path.remove(step.path())))
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_grow_to_the_most_on_a_fast_link_and_take_about_two_seconds_on_a_slow_one() {
        for (bytes_per_s, settled) in [
            (1e4, 18_000..20_000),
            (1e5, 180_000..200_000),
            (1e8, MAX_BATCH_BYTES..MAX_BATCH_BYTES + 1),
        ] {
            let mut size = BatchSize::FIRST;
            for _ in 0..4 {
                let time = Duration::from_secs_f64(0.04 + size.bytes as f64 / bytes_per_s);
                assert!(time < limits::BODY_TIME / 2);
                size.adapt(size.bytes, time);
            }
            assert!(settled.contains(&size.bytes), "{}", size.bytes);
        }
    }
}
