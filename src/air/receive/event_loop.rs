//! The receiver's event loop: it handles events in turn, runs the timers, and decides when the run
//! ends.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::disk_worker::{DiskJob, DiskReply};
use super::player::Player;
use super::receiver_core::ReceiverCore;
use super::report::{News, ReceiverReport};

/// The interval of the receiver's periodic work, such as reporting its status.
pub const TICK: Duration = Duration::from_secs(1);
/// After saving the state or checking for completion, wait this many times as long as that took
/// before doing it again. Both take longer with more files, and must not crowd out packets.
const HOUSEKEEPING_RATIO: u32 = 20;
/// The shortest time between two checks of whether every file is in place.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(2);
/// How long a complete run waits for a new version that is about to take over. That version was
/// published before the run was due to end, so it should be received too.
const MAX_TAKEOVER_WAIT: Duration = Duration::from_secs(2);

/// A message to the event loop from one of the receiver's other threads.
pub enum LoopEvent {
    Datagram(Vec<u8>),
    /// A datagram has come from a sender that is not accepted.
    OtherSender,
    DiskReplies(Vec<DiskReply>),
    /// The disk worker has finished a `DiskTask::Inspect`: all earlier jobs are done, and every
    /// placed file has been rechecked.
    Inspected,
    /// The video player has taken a segment, or writing the segment has failed.
    Played(io::Result<()>),
    /// Reading a socket has failed, which ends the run with an error.
    Failed(io::Error),
    /// The user has asked the receiver to stop.
    Stop,
}

/// A message to the disk worker's thread.
pub enum DiskTask {
    Job(DiskJob),
    /// Finish all earlier jobs, recheck every placed file, and answer with `LoopEvent::Inspected`.
    Inspect,
}

/// Returns the bytes that a datagram counts for in the event queue, overhead included.
pub fn queued_size(datagram: &[u8]) -> usize {
    datagram.len() + 64
}

/// Drives the [`ReceiverCore`] in a real run: gives it events and the time, and passes its jobs to
/// the disk worker and its news to the user. Unless a socket fails, a run ends only after the disk
/// worker has finished its jobs and rechecked every file.
pub struct EventLoop {
    core: ReceiverCore,
    started: Instant,
    queued_bytes: Arc<AtomicUsize>,
    tasks: Sender<DiskTask>,
    news: SyncSender<News>,
    next_tick: Duration,
    next_save: Duration,
    /// When to check next whether every file is in place. `None` if that does not end the run.
    next_check: Option<Duration>,
    /// When every wanted file was first found to be in place.
    complete_since: Option<Duration>,
    /// How many `DiskTask::Inspect` tasks the disk worker has not answered yet.
    inspections: u32,
    is_stopping: bool,
    /// With `--play`, the film's player and the channel to the thread that writes its segments.
    pub film: Option<(Player, Sender<File>)>,
    /// True while a segment is being written to the video player.
    is_playing: bool,
    failure: Option<anyhow::Error>,
}

impl EventLoop {
    pub fn new(
        core: ReceiverCore,
        started: Instant,
        queued_bytes: Arc<AtomicUsize>,
        tasks: Sender<DiskTask>,
        news: SyncSender<News>,
    ) -> Self {
        Self {
            core,
            started,
            queued_bytes,
            tasks,
            news,
            next_tick: Duration::ZERO,
            next_save: TICK,
            next_check: None,
            complete_since: None,
            inspections: 0,
            is_stopping: false,
            film: None,
            is_playing: false,
            failure: None,
        }
    }

    /// Makes the run end as soon as every wanted file on air is in place.
    pub fn end_when_complete(&mut self) {
        self.next_check = Some(Duration::ZERO);
    }

    /// Handles events until the run ends, and returns the final report. After `Stop`, the files
    /// that have all their symbols are still put in place.
    pub fn run(mut self, events: &Receiver<LoopEvent>) -> Result<ReceiverReport> {
        let mut is_over = false;
        while !is_over {
            let player_wake_at = self.film.as_ref().and_then(|(player, _)| player.wake_at);
            let times = [self.next_check, player_wake_at].into_iter().flatten();
            let due = times.fold(self.next_tick, Duration::min);
            let event = events.recv_timeout(due.saturating_sub(self.started.elapsed()));
            let now = self.started.elapsed();
            let may_poll_player =
                now >= due || matches!(event, Ok(LoopEvent::DiskReplies(_) | LoopEvent::Played(_)));
            match event {
                Ok(LoopEvent::Datagram(datagram)) => {
                    self.queued_bytes.fetch_sub(queued_size(&datagram), Relaxed);
                    if !self.is_stopping {
                        self.core.handle_datagram(&datagram, now);
                    }
                }
                Ok(LoopEvent::OtherSender) => {
                    self.queued_bytes.fetch_sub(queued_size(&[]), Relaxed);
                    self.core.ignored += 1;
                }
                Ok(LoopEvent::DiskReplies(replies)) => self.core.handle_disk_replies(replies, now),
                Ok(LoopEvent::Inspected) => {
                    self.inspections -= 1;
                    is_over = self.inspections == 0 && (self.is_stopping || self.is_complete(now));
                }
                Ok(LoopEvent::Played(played)) => {
                    self.is_playing = false;
                    self.stop_on_failure(played.context("cannot write the film"));
                }
                Ok(LoopEvent::Failed(error)) => {
                    return Err(error).context("cannot go on receiving");
                }
                Ok(LoopEvent::Stop) => self.stop(),
                Err(_) => {}
            }
            if may_poll_player {
                let polled = self.poll_player(now);
                self.stop_on_failure(polled);
            }
            self.run_timers(now);
            self.send_jobs_and_news();
        }
        self.core.save();
        if let Some(failure) = self.failure {
            return Err(failure);
        }
        let mut report = self.core.into_report();
        if let Some((player, _)) = self.film {
            report.ok = player.is_over;
            report.unplayed = (!player.is_over).then(|| player.progress());
        }
        Ok(report)
    }

    /// If `outcome` is an error, keeps it as the run's result and starts to stop. The disk worker
    /// finishes first, so that a temporary folder can be removed.
    fn stop_on_failure(&mut self, outcome: Result<()>) {
        if let Err(failure) = outcome {
            self.failure = Some(failure);
            self.stop();
        }
    }

    /// With `--play`, sends the film's next segment to the video player if it may be played, and
    /// stops the run at the film's end.
    fn poll_player(&mut self, now: Duration) -> Result<()> {
        let Some((player, segments)) = &mut self.film else {
            return Ok(());
        };
        if self.is_playing || self.is_stopping {
            player.wake_at = None;
        } else if let Some(segment) = player.poll(&mut self.core, now)? {
            self.is_playing = segments.send(segment).is_ok();
        } else if player.is_over {
            self.stop();
        }
        self.core.queue_disk_jobs();
        Ok(())
    }

    /// Starts to end the run: datagrams are ignored from now on, and the loop ends once the disk
    /// worker has caught up.
    fn stop(&mut self) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.inspect();
        }
    }

    /// Asks the disk worker to finish its jobs and recheck every placed file.
    fn inspect(&mut self) {
        self.inspections += 1;
        self.tasks.send(DiskTask::Inspect).ok();
    }

    /// Returns true if every wanted file is in place, and no new version is still worth waiting
    /// for.
    fn is_complete(&mut self, now: Duration) -> bool {
        if self.core.status().complete != Some(true) {
            return false;
        }
        let since = *self.complete_since.get_or_insert(now);
        !self.core.collector.evidence.is_changing() || now > since + MAX_TAKEOVER_WAIT
    }

    /// Does the periodic work that is due: the core's tick, the status, saving the state, and the
    /// check for completion.
    fn run_timers(&mut self, now: Duration) {
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            if !self.is_stopping {
                self.core.tick(now);
            }
            self.core.news.push(News::Status(self.core.status()));
            if now >= self.next_save {
                let saving = Instant::now();
                self.core.save();
                self.next_save = now + HOUSEKEEPING_RATIO * saving.elapsed();
            }
        }
        if self.next_check.is_some_and(|check| now >= check) {
            let checking = Instant::now();
            if self.inspections == 0 && self.is_complete(now) {
                self.inspect();
            }
            self.next_check =
                Some(now + MIN_CHECK_INTERVAL.max(HOUSEKEEPING_RATIO * checking.elapsed()));
        }
    }

    /// Passes the core's jobs to the disk worker and its news to the user. Stops the run if no one
    /// reads the news any more.
    fn send_jobs_and_news(&mut self) {
        for job in self.core.jobs.drain(..) {
            self.tasks.send(DiskTask::Job(job)).ok();
        }
        let mut news = self.core.news.drain(..);
        let has_reader = news.all(|news| self.news.send(news).is_ok());
        drop(news);
        if !has_reader {
            self.stop();
        }
    }
}
