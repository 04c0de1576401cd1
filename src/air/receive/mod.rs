//! `lacecast receive`: from datagrams to files in a folder and the contents of pages, with no server.
//!
//! The `flute` crate's receiver keeps each unfinished file in memory, and limits files one by one and not
//! together. This one keeps symbols on disk, so its memory is bounded whatever is on air.
//!
//! Each socket has a thread that only reads. One more runs the station, and one the keeper, so that no
//! packet waits for a sync.

mod announcements;
mod assembly;
mod broadcast;
mod collector;
mod commands;
mod crash;
mod evidence;
mod filter;
mod folder;
mod guard;
mod keeper;
mod link;
mod losses;
mod object;
mod orders;
mod pages;
pub mod playback;
mod player;
mod report;
mod roll;
mod session;
mod signed_pages;
mod spool;
mod state;
mod station;
mod survey;
mod tally;
#[cfg(test)]
pub mod tests;
mod tidying;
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
pub use filter::Filter;
pub use folder::STATE_FOLDER;
use keeper::Keeper;
use player::Player;
pub use report::{Arrival, Command, FileEvent, News, Report, Status};
use session::{Event, Session, TICK, Task, queued_size};
pub use station::Settings;
use station::Station;

/// Datagrams wait in memory while the disk is slow, up to this much.
const QUEUED_BYTES: usize = 32 << 20;
/// How many files the keeper looks at in each tick.
const PATROLLED_FILES: usize = 5_000;

pub struct Listening {
    pub sockets: Vec<UdpSocket>,
    pub sources: Sources,
    pub ends_when_complete: bool,
    pub film: Option<Film>,
}

/// A film to play, whose end is that of the run.
pub struct Film {
    pub playlist: FilePath,
    /// The folder is temporary.
    pub is_scratch: bool,
    /// It blocks while the player is paused, so it gets a thread of its own.
    pub play: fn(File) -> io::Result<()>,
}

/// Receives until `stop`, or until no one takes the news.
pub async fn run(
    settings: Settings,
    listening: Listening,
    stop: impl Future<Output = ()>,
    news: SyncSender<News>,
) -> Result<Report> {
    let (events, queue) = mpsc::channel();
    let queued_bytes = Arc::new(AtomicUsize::new(0));
    let (started, started_at) = (Instant::now(), Timestamp::now());
    for socket in listening.sockets {
        let (events, queued_bytes) = (events.clone(), queued_bytes.clone());
        let sources = listening.sources.clone();
        let listen = move || listen(&socket, &sources, &events, &queued_bytes);
        thread::Builder::new()
            .name("receiver".into())
            .spawn(listen)?;
    }
    let root = settings.folder.clone();
    let (mut station, keeper) = Station::open(settings)?;
    let (segments, segment_queue) = mpsc::channel();
    let mut player = None;
    if let Some((film, root)) = listening.film.zip(root) {
        player = Some(Player::new(film.playlist, &root, film.is_scratch)?);
        let events = events.clone();
        let play = move || {
            for segment in segment_queue {
                events.send(Event::Played((film.play)(segment))).ok();
            }
        };
        thread::Builder::new().name("player".into()).spawn(play)?;
    }
    station.started_at = started_at;
    let (tasks, task_queue) = mpsc::channel();
    let done = events.clone();
    let keep = move || keep(keeper, &task_queue, &done);
    thread::Builder::new().name("keeper".into()).spawn(keep)?;

    let mut session = Session::new(station, started, queued_bytes, tasks, news);
    session.film = player.map(|player| (player, segments));
    if listening.ends_when_complete {
        session.end_when_complete();
    }
    let mut receiving = tokio::task::spawn_blocking(move || session.run(&queue));
    let report = tokio::select! {
        report = &mut receiving => report,
        () = stop => {
            events.send(Event::Stop).ok();
            receiving.await
        }
    };
    report?
}

fn listen(socket: &UdpSocket, sources: &Sources, events: &Sender<Event>, queued: &AtomicUsize) {
    let error = udp::receive_each(socket, |datagram, sender| {
        if queued.load(Relaxed) >= QUEUED_BYTES {
            return;
        }
        if !sources.admits(sender) {
            queued.fetch_add(queued_size(&[]), Relaxed);
            events.send(Event::OtherSender).ok();
        } else {
            queued.fetch_add(queued_size(datagram), Relaxed);
            events.send(Event::Datagram(datagram.into())).ok();
        }
    });
    events.send(Event::Failed(error)).ok();
}

fn keep(mut keeper: Option<Keeper>, tasks: &Receiver<Task>, events: &Sender<Event>) {
    let mut next_patrol = Instant::now() + TICK;
    loop {
        let first = match tasks.recv_timeout(next_patrol.saturating_duration_since(Instant::now()))
        {
            Err(RecvTimeoutError::Disconnected) => return,
            task => task.ok(),
        };
        let mut inspects = false;
        let mut jobs = first
            .into_iter()
            .chain(tasks.try_iter())
            .map_while(|task| match task {
                Task::Job(job) => Some(job),
                Task::Inspect => {
                    inspects = true;
                    None
                }
            });
        let is_due = Instant::now() >= next_patrol;
        if is_due {
            next_patrol = Instant::now() + TICK;
        }
        match &mut keeper {
            None => drop(jobs.next()),
            Some(keeper) => {
                events.send(Event::Done(keeper.work(jobs))).ok();
                if inspects || is_due {
                    let files = if inspects {
                        usize::MAX
                    } else {
                        PATROLLED_FILES
                    };
                    events.send(Event::Done(keeper.patrol(files))).ok();
                }
            }
        }
        if inspects {
            events.send(Event::Inspected).ok();
        }
    }
}
