//! `lacecast receive`: from datagrams to files in a folder and the contents of pages, with no server.
//!
//! The `flute` crate's receiver keeps each unfinished file in memory, and limits files one by one and not
//! together. This one keeps symbols on disk, so its memory is bounded whatever is on air.
//!
//! Each socket has a thread that only reads. One more runs the station, and one the keeper, so that no
//! packet waits for a sync.

mod assembly;
mod catalogue;
mod collector;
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
mod rolls;
mod signed_pages;
mod spool;
mod state;
mod station;
#[cfg(test)]
pub mod tests;
mod tidying;
mod wants;
mod warnings;

use std::fs::File;
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use jiff::Timestamp;

use super::udp;
use crate::file::FilePath;
pub use catalogue::Filter;
pub use folder::STATE_FOLDER;
use keeper::{Done, Job, Keeper};
use player::Player;
pub use report::{Arrival, News, Report, Status};
pub use station::Settings;
use station::Station;

/// Datagrams wait in memory while the disk is slow, up to this much.
const QUEUED_BYTES: usize = 32 << 20;
const TICK: Duration = Duration::from_secs(1);
/// How many files the keeper looks at in each tick.
const PATROLLED_FILES: usize = 5_000;
/// Work that grows with the number of files takes no more than one part in this many of the time.
const SPARE_TIME: u32 = 20;
const SHORTEST_CHECK: Duration = Duration::from_millis(2);
/// How long the end is put off for a version that is about to take over. It was published before the end was due.
const CHANGE_TIME: Duration = Duration::from_secs(2);

pub struct Listening {
    pub sockets: Vec<UdpSocket>,
    /// The one sender to hear.
    pub source: Option<IpAddr>,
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

enum Event {
    Datagram(Vec<u8>),
    OtherSender,
    Done(Vec<Done>),
    /// All jobs before an inspection are done, and every file has been looked at.
    Inspected,
    Played(io::Result<()>),
    Failed(io::Error),
    Stop,
}

enum Task {
    Job(Job),
    Inspect,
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
        let listen = move || listen(&socket, listening.source, &events, &queued_bytes);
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

    let session = Session {
        station,
        started,
        queued_bytes,
        tasks,
        news,
        next_tick: Duration::ZERO,
        next_save: TICK,
        next_check: listening.ends_when_complete.then_some(Duration::ZERO),
        complete_since: None,
        inspections: 0,
        is_stopping: false,
        player,
        segments,
        is_playing: false,
        failure: None,
    };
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

fn queued_size(datagram: &[u8]) -> usize {
    datagram.len() + 64
}

fn listen(
    socket: &UdpSocket,
    source: Option<IpAddr>,
    events: &Sender<Event>,
    queued: &AtomicUsize,
) {
    let error = udp::receive_each(socket, |datagram, sender| {
        if queued.load(Relaxed) >= QUEUED_BYTES {
            return;
        }
        if source.is_some_and(|source| source != sender) {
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

/// Gives the station its events and the time.
struct Session {
    station: Station,
    started: Instant,
    queued_bytes: Arc<AtomicUsize>,
    tasks: Sender<Task>,
    news: SyncSender<News>,
    next_tick: Duration,
    next_save: Duration,
    /// When to see whether every file is in place, if that ends the run.
    next_check: Option<Duration>,
    complete_since: Option<Duration>,
    /// How many the keeper has not finished.
    inspections: u32,
    is_stopping: bool,
    player: Option<Player>,
    segments: Sender<File>,
    /// A segment is on its way to the player.
    is_playing: bool,
    failure: Option<anyhow::Error>,
}

impl Session {
    /// After `Stop`, it still finishes the files that have all their symbols.
    fn run(mut self, events: &Receiver<Event>) -> Result<Report> {
        let mut is_over = false;
        while !is_over {
            let cue_at = self.player.as_ref().and_then(|player| player.wake_at);
            let times = [self.next_check, cue_at].into_iter().flatten();
            let due = times.fold(self.next_tick, Duration::min);
            let event = events.recv_timeout(due.saturating_sub(self.started.elapsed()));
            let now = self.started.elapsed();
            let may_cue = now >= due || matches!(event, Ok(Event::Done(_) | Event::Played(_)));
            match event {
                Ok(Event::Datagram(datagram)) => {
                    self.queued_bytes.fetch_sub(queued_size(&datagram), Relaxed);
                    if !self.is_stopping {
                        self.station.hear(&datagram, now);
                    }
                }
                Ok(Event::OtherSender) => {
                    self.queued_bytes.fetch_sub(queued_size(&[]), Relaxed);
                    self.station.ignored += 1;
                }
                Ok(Event::Done(done)) => self.station.settle(done, now),
                Ok(Event::Inspected) => {
                    self.inspections -= 1;
                    is_over = self.inspections == 0 && (self.is_stopping || self.is_complete(now));
                }
                Ok(Event::Played(played)) => {
                    self.is_playing = false;
                    self.stop_on_failure(played.context("cannot write the film"));
                }
                Ok(Event::Failed(error)) => return Err(error).context("cannot go on receiving"),
                Ok(Event::Stop) => self.stop(),
                Err(_) => {}
            }
            if may_cue {
                let cued = self.cue(now);
                self.stop_on_failure(cued);
            }
            self.keep_time(now);
            self.pass_on();
        }
        self.station.save();
        if let Some(failure) = self.failure {
            return Err(failure);
        }
        let mut report = self.station.into_report();
        if let Some(player) = self.player {
            report.ok = player.is_over;
            report.unplayed = (!player.is_over).then(|| player.progress());
        }
        Ok(report)
    }

    /// The keeper finishes first, so that a temporary folder can be removed.
    fn stop_on_failure(&mut self, outcome: Result<()>) {
        if let Err(failure) = outcome {
            self.failure = Some(failure);
            self.stop();
        }
    }

    fn cue(&mut self, now: Duration) -> Result<()> {
        let Some(player) = &mut self.player else {
            return Ok(());
        };
        if self.is_playing || self.is_stopping {
            player.wake_at = None;
        } else if let Some(segment) = player.poll(&mut self.station, now)? {
            self.is_playing = self.segments.send(segment).is_ok();
        } else if player.is_over {
            self.stop();
        }
        self.station.pass_orders();
        Ok(())
    }

    fn stop(&mut self) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.inspect();
        }
    }

    fn inspect(&mut self) {
        self.inspections += 1;
        self.tasks.send(Task::Inspect).ok();
    }

    fn is_complete(&mut self, now: Duration) -> bool {
        if self.station.status().complete != Some(true) {
            return false;
        }
        let since = *self.complete_since.get_or_insert(now);
        !self.station.collector.is_changing() || now > since + CHANGE_TIME
    }

    fn keep_time(&mut self, now: Duration) {
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            if !self.is_stopping {
                self.station.tick(now);
            }
            self.station.news.push(News::Status(self.station.status()));
            if now >= self.next_save {
                let saving = Instant::now();
                self.station.save();
                self.next_save = now + SPARE_TIME * saving.elapsed();
            }
        }
        if self.next_check.is_some_and(|check| now >= check) {
            let checking = Instant::now();
            if self.inspections == 0 && self.is_complete(now) {
                self.inspect();
            }
            self.next_check = Some(now + SHORTEST_CHECK.max(SPARE_TIME * checking.elapsed()));
        }
    }

    fn pass_on(&mut self) {
        for job in self.station.jobs.drain(..) {
            self.tasks.send(Task::Job(job)).ok();
        }
        let mut news = self.station.news.drain(..);
        let is_heard = news.all(|news| self.news.send(news).is_ok());
        drop(news);
        if !is_heard {
            self.stop();
        }
    }
}
