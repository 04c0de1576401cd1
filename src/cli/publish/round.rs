//! One round of publishing: compare, see that all fits, and send what differs.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use serde::Serialize;

use super::options::Publish;
use crate::api::files::{FileBody, FilePlan, FilePlanRequest, PlannedFile, PutFileQuery};
use crate::api::status::Status;
use crate::cli::input::{BadInput, bad_file};
use crate::cli::{input, terminal};
use crate::client::{self, Client};
use crate::file::Coding;
use crate::page_file::{Options, WantedDetails};
use crate::plan::files::FileSet;
use crate::publish::local::{self as local_files, LocalFile};
use crate::schedule::Window;
use crate::units::{Loss, SlotDuration, Unit};
use crate::{limits, policy_name};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Added,
    Updated,
    Removed,
}

#[derive(Serialize)]
pub struct Change {
    pub path: String,
    pub action: Action,
    pub size: u64,
    /// Null in a dry run.
    pub file: Option<FileBody>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub changes: Vec<Change>,
    pub unchanged: usize,
    /// Files under the prefix that stay on air and are not among these.
    pub unlisted: usize,
    pub channels: u32,
    pub max_channels: Option<u32>,
    /// The channels' worth of slots that is taken, by pages too.
    pub used: f64,
    pub rate_bps: u64,
    /// How long until a change that was held back may go.
    #[serde(skip)]
    pub held_for: Option<Duration>,
}

/// A file as it should be on air.
struct Wanted {
    local: LocalFile,
    window: Window,
    loss: Loss,
    sha256: String,
    /// `None` if it is so already.
    action: Option<Action>,
}

pub struct Publisher<'a> {
    options: &'a Publish,
    client: Client,
    /// By real path, so that a watch reads only what has changed.
    sums: HashMap<PathBuf, (u64, Option<SystemTime>, String)>,
    /// A watch says only once how it reads the list.
    has_described_list: bool,
}

impl<'a> Publisher<'a> {
    pub fn new(options: &'a Publish) -> Result<Self> {
        Ok(Self {
            options,
            client: options.remote.client()?,
            sums: HashMap::new(),
            has_described_list: false,
        })
    }

    /// Has the file read again, even if its size and time are the same.
    pub fn forget_sum(&mut self, source: &Path) {
        self.sums.remove(source);
    }

    /// The real paths of the files that have been read.
    pub fn sources(&self) -> impl Iterator<Item = &PathBuf> {
        self.sums.keys()
    }

    /// A file that `is_being_written` is left as it is on air.
    pub async fn round(&mut self, is_being_written: &dyn Fn(&Path) -> bool) -> Result<Outcome> {
        let options = self.options;
        let status = self.client.status().await?;
        let slot =
            SlotDuration::from_micros(status.slot_duration_us).map_err(anyhow::Error::msg)?;
        let local = match &options.list {
            Some(list) => {
                let reading = Options {
                    most_pages: limits::FILES as u64,
                    details: WantedDetails::File,
                    ..input::list_options(&options.choices, slot)
                };
                let rows = if self.has_described_list {
                    input::parse_pages(list, &reading)?
                } else {
                    input::read_pages(list, &reading)?
                };
                self.has_described_list = true;
                local_files::in_list(list, &rows, &options.prefix)?
            }
            None => local_files::in_paths(&options.paths, &options.prefix)?,
        };
        if local.is_empty() && (options.prune || !options.watch) {
            bail!(BadInput(
                "there are no files to publish, so nothing was changed".into()
            ));
        }
        let on_air = self.client.files(&options.prefix).await?;
        let mut others: BTreeMap<_, _> = on_air
            .into_iter()
            .map(|file| (file.path.clone(), file))
            .collect();

        let mut wanted = Vec::new();
        let mut held_slots = Vec::new();
        let reading =
            terminal::transfer(local.iter().map(|file| file.size).sum()).with_message("comparing");
        for file in local {
            let old = others.remove(file.path.as_str());
            reading.inc(file.size);
            if is_being_written(&file.source) {
                continue;
            }
            let file = self.compare(file, old.as_ref(), &status, slot)?;
            // A change takes effect after the slots that are final.
            match old.and_then(|old| old.complete_slot.checked_sub(status.final_through + 1)) {
                Some(slots @ 1..) if options.watch && file.action.is_some() => {
                    held_slots.push(slots)
                }
                _ => wanted.push(file),
            }
        }
        drop(reading);
        let unlisted = if options.prune { 0 } else { others.len() };
        let removed: Vec<FileBody> = others.into_values().filter(|_| options.prune).collect();

        let plan = self.plan(&wanted, &removed, &status, slot).await?;
        let changes = self.send(&wanted, &plan, removed).await?;
        Ok(Outcome {
            changes,
            unchanged: wanted.iter().filter(|file| file.action.is_none()).count(),
            unlisted,
            channels: plan.channels,
            max_channels: status.max_channels,
            used: plan.used,
            rate_bps: status.rate_bps,
            held_for: held_slots
                .into_iter()
                .min()
                .map(|slots| slot.times(slots).into()),
        })
    }

    fn compare(
        &mut self,
        local: LocalFile,
        old: Option<&FileBody>,
        status: &Status,
        slot: SlotDuration,
    ) -> Result<Wanted> {
        if local.size > status.max_file_size {
            let most = status.max_file_size;
            let why = format!(
                "it is over the server's limit of {most} bytes; raise that with serve --max-file-size"
            );
            return Err(bad_file(&local.source, why));
        }
        let window = match local.window {
            Some(window) => window,
            None => slot
                .window(
                    self.options.window.as_deref().unwrap_or_default(),
                    Unit::Slots,
                )
                .map_err(BadInput)?,
        };
        let old_loss = old.and_then(|old| old.loss.to_string().parse().ok());
        let loss = self.options.loss.or(old_loss).unwrap_or_default();
        let sha256 = self
            .sum(&local)
            .map_err(|error| bad_file(&local.source, error))?;
        let action = match old {
            None => Some(Action::Added),
            Some(old)
                if (&old.sha256, old.window, old_loss) == (&sha256, window.get(), Some(loss)) =>
            {
                None
            }
            Some(_) => Some(Action::Updated),
        };
        Ok(Wanted {
            local,
            window,
            loss,
            sha256,
            action,
        })
    }

    fn sum(&mut self, file: &LocalFile) -> io::Result<String> {
        let real = file.source.canonicalize()?;
        if let Some((size, modified, sum)) = self.sums.get(&real)
            && (*size, *modified) == (file.size, file.modified)
        {
            return Ok(sum.clone());
        }
        let sum = file.sha256()?;
        self.sums
            .insert(real, (file.size, file.modified, sum.clone()));
        Ok(sum)
    }

    /// Unchanged files are planned too, so that the window which a refusal names would do for all.
    async fn plan(
        &self,
        wanted: &[Wanted],
        removed: &[FileBody],
        status: &Status,
        slot: SlotDuration,
    ) -> Result<FilePlan> {
        let planned = |file: &Wanted| PlannedFile {
            path: file.local.path.to_string(),
            size: file.local.size,
            window: file.window.to_string(),
            loss: Some(file.loss.share().to_string()),
            sha256: Some(file.sha256.clone()),
        };
        let request = FilePlanRequest {
            files: wanted.iter().map(planned).collect(),
            remove: removed.iter().map(|file| file.path.clone()).collect(),
        };
        let mut plan = self.client.plan_files(&request).await;
        if let Err(client::Error::Refused(problem)) = &mut plan
            && problem.code == "no_capacity"
        {
            problem.detail += &rate_that_would_do(wanted, status, slot).unwrap_or_default();
        }
        plan.context("nothing was sent")
    }

    async fn send(
        &self,
        wanted: &[Wanted],
        plan: &FilePlan,
        removed: Vec<FileBody>,
    ) -> Result<Vec<Change>> {
        let dry_run = self.options.dry_run;
        let mut changes = Vec::new();
        for old in removed {
            let file = if dry_run {
                None
            } else {
                Some(self.client.remove_file(&old.path).await?)
            };
            changes.push(Change {
                path: old.path,
                action: Action::Removed,
                size: old.size,
                file,
            });
        }
        let in_order = plan.order.iter().filter_map(|index| wanted.get(*index));
        let due: Vec<_> = in_order
            .filter_map(|file| Some((file, file.action?)))
            .collect();
        let bar = terminal::transfer(due.iter().map(|(file, _)| file.local.size).sum());
        for (wanted, action) in due {
            let local = &wanted.local;
            let path = local.path.to_string();
            let mut file = None;
            if !dry_run {
                bar.set_message(path.clone());
                let query = PutFileQuery {
                    window: Some(wanted.window.to_string()),
                    loss: Some(wanted.loss.share().to_string()),
                    sha256: Some(wanted.sha256.clone()),
                };
                let source =
                    File::open(&local.source).map_err(|error| bad_file(&local.source, error))?;
                let sent = self
                    .client
                    .put_file(&local.path, &query, bar.wrap_read(source), local.size)
                    .await;
                let done = changes.len();
                file = Some(sent.with_context(|| {
                    format!(
                        "{path} was not published, after {done} changes; running this again is safe"
                    )
                })?);
            }
            changes.push(Change {
                path,
                action,
                size: local.size,
                file,
            });
        }
        changes.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(changes)
    }
}

/// The end of a refusal's sentence.
fn rate_that_would_do(wanted: &[Wanted], status: &Status, slot: SlotDuration) -> Option<String> {
    let coded = |file: &Wanted| {
        (
            Coding::new(
                &file.local.path,
                file.local.size,
                status.part_size,
                file.loss,
            ),
            slot.times(file.window.get().into()),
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
