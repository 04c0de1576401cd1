//! `lacecast receive`: turns datagrams into files in a folder and the contents of pages, with no
//! server.
//!
//! [`run`] is the entry point. It owns the sockets, the output folder and the state folder, and
//! starts these threads:
//!
//! | thread | job |
//! | --- | --- |
//! | one for each socket | only reads datagrams, and queues them |
//! | the event loop | gives the datagrams and the time to [`ReceiverCore`], and decides when the run ends |
//! | the disk worker | assembles, syncs, places and removes files, so that no packet waits for a sync |
//! | the player, with `--play` | writes a film's segments to the output |
//!
//! A packet of a file goes from `receiver_core.rs` to `collector.rs`, which asks `evidence.rs`
//! whether its version is on air. Its symbol waits in `spool.rs` until there are enough, and then
//! `disk_worker.rs` builds the file and puts it in place through `folder.rs`. The packets of pages
//! go to `pages.rs`, and with `--trust` to `signed_pages.rs` first.
//!
//! What must stay true:
//!
//! - A file appears in the folder whole and checked, or not at all, and never outside the folder.
//! - Memory is bounded whatever is on air, because symbols wait on disk. The `flute` crate's
//!   receiver is not used for that reason: it keeps each unfinished file in memory, and limits
//!   files one by one and not together.
//! - With `--trust`, nothing is placed, removed or printed on the word of an unsigned packet.
//! - A crash may repeat a step, and never loses one (`state.rs`).
//!
//! Unless a comment says otherwise, a `Duration` that names a moment, such as `now`, counts from
//! the start of the run. To *hear* something is to receive a packet of it. A *broadcast* is all
//! that is sent from one database. An *object* is FLUTE's word for one version of a file, which is
//! named by a session number (TSI) and an object number (TOI).

mod announcements;
mod assembly;
mod broadcast;
mod collector;
mod commands;
mod crash;
mod disk_messages;
mod disk_worker;
mod event_loop;
mod eviction;
mod evidence;
mod file_counts;
mod filter;
mod folder;
mod link;
mod losses;
mod object;
mod pages;
pub mod playback;
mod player;
mod receiver_core;
mod report;
mod roll;
mod signatures;
mod signed_pages;
mod spool;
mod state;
mod survey;
#[cfg(test)]
pub mod tests;
mod warnings;

use std::fs::File;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::Instant;
use std::{io, thread};

use anyhow::Result;
use jiff::Timestamp;

use super::udp::{self, Sources};
use crate::file::FilePath;
use disk_worker::DiskWorker;
use event_loop::{DiskTask, EventLoop, LoopEvent, TICK, queued_size};
pub use filter::Filter;
pub use folder::STATE_FOLDER;
use player::Player;
use receiver_core::ReceiverCore;
pub use receiver_core::ReceiverSettings;
pub use report::{Arrival, DueCommand, FileEvent, News, ReceiverReport, ReceiverStatus};

/// The most bytes of datagrams that wait in memory for the event loop. Further datagrams are
/// dropped.
const MAX_QUEUED_BYTES: usize = 32 << 20;
/// How many placed files the disk worker checks for local changes in each tick.
const FILES_RECHECKED_PER_TICK: usize = 5_000;

/// Where a receiver gets its datagrams, and what ends its run.
pub struct Listening {
    pub sockets: Vec<UdpSocket>,
    /// The senders whose datagrams are accepted.
    pub sources: Sources,
    /// True to end the run as soon as every wanted file on air is in place.
    pub ends_when_complete: bool,
    /// The film to play, with `--play`.
    pub film: Option<FilmToPlay>,
}

/// A film to play while it is being received. The run ends when the film does.
pub struct FilmToPlay {
    /// The path on air of the film's playlist.
    pub playlist: FilePath,
    /// True if the output folder is temporary, so it should hold only what is still to be played.
    pub is_scratch: bool,
    /// Writes one segment to the video player. The call blocks while the player is paused, so it
    /// runs in a thread of its own.
    pub play: fn(File) -> io::Result<()>,
}

/// Runs a receiver, sends its output to `news` as it happens, and returns the final report.
///
/// The run ends when `stop` resolves, when the other end of `news` is dropped, or as `listening`
/// asks. An error means that the folders cannot be opened, a socket has failed or the film cannot
/// be played.
pub async fn run(
    settings: ReceiverSettings,
    listening: Listening,
    stop: impl Future<Output = ()>,
    news: SyncSender<News>,
) -> Result<ReceiverReport> {
    let (events, queue) = mpsc::channel();
    let queued_bytes = Arc::new(AtomicUsize::new(0));
    let (started, started_at) = (Instant::now(), Timestamp::now());
    for socket in listening.sockets {
        let (events, queued_bytes) = (events.clone(), queued_bytes.clone());
        let sources = listening.sources.clone();
        let read_socket = move || read_socket(&socket, &sources, &events, &queued_bytes);
        thread::Builder::new()
            .name("receiver".into())
            .spawn(read_socket)?;
    }
    let root = settings.folder.clone();
    let (mut core, disk_worker) = ReceiverCore::open(settings)?;
    let (segments, segment_queue) = mpsc::channel();
    let mut player = None;
    if let Some((film, root)) = listening.film.zip(root) {
        player = Some(Player::new(film.playlist, &root, film.is_scratch)?);
        let events = events.clone();
        let play = move || {
            for segment in segment_queue {
                events.send(LoopEvent::Played((film.play)(segment))).ok();
            }
        };
        thread::Builder::new().name("player".into()).spawn(play)?;
    }
    core.started_at = started_at;
    let (tasks, task_queue) = mpsc::channel();
    let replies = events.clone();
    let run_disk_worker = move || run_disk_worker(disk_worker, &task_queue, &replies);
    thread::Builder::new()
        .name("disk-worker".into())
        .spawn(run_disk_worker)?;

    let mut event_loop = EventLoop::new(core, started, queued_bytes, tasks, news);
    event_loop.film = player.map(|player| (player, segments));
    if listening.ends_when_complete {
        event_loop.end_when_complete();
    }
    let mut receiving = tokio::task::spawn_blocking(move || event_loop.run(&queue));
    let report = tokio::select! {
        report = &mut receiving => report,
        () = stop => {
            events.send(LoopEvent::Stop).ok();
            receiving.await
        }
    };
    report?
}

/// Queues a socket's datagrams for the event loop until the socket fails. `queued` counts the bytes
/// in the queue, and datagrams are dropped while the queue is full.
fn read_socket(
    socket: &UdpSocket,
    sources: &Sources,
    events: &Sender<LoopEvent>,
    queued: &AtomicUsize,
) {
    let error = udp::receive_each(socket, |datagram, sender| {
        if queued.load(Relaxed) >= MAX_QUEUED_BYTES {
            return;
        }
        if !sources.admits(sender) {
            queued.fetch_add(queued_size(&[]), Relaxed);
            events.send(LoopEvent::OtherSender).ok();
        } else {
            queued.fetch_add(queued_size(datagram), Relaxed);
            events.send(LoopEvent::Datagram(datagram.into())).ok();
        }
    });
    events.send(LoopEvent::Failed(error)).ok();
}

/// The disk worker's thread: carries out tasks until their channel closes, and rechecks some placed
/// files in each tick. With no worker, because there is no output folder, it only answers
/// inspections.
fn run_disk_worker(
    mut disk_worker: Option<DiskWorker>,
    tasks: &Receiver<DiskTask>,
    events: &Sender<LoopEvent>,
) {
    let mut next_recheck = Instant::now() + TICK;
    loop {
        let first = match tasks.recv_timeout(next_recheck.saturating_duration_since(Instant::now()))
        {
            Err(RecvTimeoutError::Disconnected) => return,
            task => task.ok(),
        };
        let mut inspects = false;
        let mut jobs = first
            .into_iter()
            .chain(tasks.try_iter())
            .map_while(|task| match task {
                DiskTask::Job(job) => Some(job),
                DiskTask::Inspect => {
                    inspects = true;
                    None
                }
            });
        let is_due = Instant::now() >= next_recheck;
        if is_due {
            next_recheck = Instant::now() + TICK;
        }
        match &mut disk_worker {
            None => drop(jobs.next()),
            Some(disk_worker) => {
                events
                    .send(LoopEvent::DiskReplies(disk_worker.work(jobs)))
                    .ok();
                if inspects || is_due {
                    let files = if inspects {
                        usize::MAX
                    } else {
                        FILES_RECHECKED_PER_TICK
                    };
                    events
                        .send(LoopEvent::DiskReplies(disk_worker.recheck_files(files)))
                        .ok();
                }
            }
        }
        if inspects {
            events.send(LoopEvent::Inspected).ok();
        }
    }
}
