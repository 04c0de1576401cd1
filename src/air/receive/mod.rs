//! `lacecast receive`: from datagrams to files in a folder, with no server.
//!
//! The `flute` crate's receiver keeps each unfinished file in memory, and limits files one by one and not
//! together. This one keeps symbols on disk, so its memory is bounded whatever is on air.

mod assembly;
mod collector;
mod folder;
mod losses;
mod spool;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::Serialize;

use super::udp;
use crate::limits;
use assembly::{Job, Outcome};
use collector::Collector;
use folder::Folder;
use spool::Spool;

/// Datagrams wait in memory while the disk is slow, up to this much.
const QUEUED_BYTES: usize = 32 << 20;

#[derive(Clone, Serialize)]
pub struct Arrival {
    pub path: String,
    pub size: u64,
    /// When it was in place.
    pub at: Timestamp,
    /// The same, from the start of listening.
    pub after_us: u64,
    /// The same, from its own first packet.
    pub took_us: u64,
    pub window_us: Option<u64>,
}

#[derive(Serialize)]
pub struct Report {
    /// A file came, and so did some version of every file that was announced.
    pub ok: bool,
    /// The last version of each.
    pub files: Vec<Arrival>,
    /// The paths of those that did not come.
    pub incomplete: Vec<String>,
    pub packets: u64,
    /// Datagrams that were not FLUTE, as those of pages are not.
    pub ignored: u64,
    /// Symbols that are missing between those that came, and their share.
    pub lost: u64,
    pub loss: f64,
}

enum Event {
    Datagram(Vec<u8>),
    Assembled(Box<Job>, io::Result<Outcome>),
    Failed(io::Error),
    Stop,
}

/// Receives until `stop`, and tells of each file as it comes.
pub async fn run(
    sockets: Vec<UdpSocket>,
    folder: &Path,
    stop: impl Future<Output = ()>,
    tell: impl FnMut(&Arrival) + Send + 'static,
) -> Result<Report> {
    let cannot_write = || format!("cannot write in {}", folder.display());
    let target = Folder::create(folder).with_context(cannot_write)?;
    let spool = Arc::new(Spool::new_in(folder).with_context(cannot_write)?);
    let (events, queue) = mpsc::channel();
    let queued_bytes = Arc::new(AtomicUsize::new(0));
    for socket in sockets {
        let (events, queued_bytes) = (events.clone(), queued_bytes.clone());
        thread::Builder::new()
            .name("receiver".into())
            .spawn(move || {
                let error = udp::receive_each(&socket, |datagram| {
                    if queued_bytes.load(Relaxed) < QUEUED_BYTES {
                        queued_bytes.fetch_add(queued_size(datagram), Relaxed);
                        events.send(Event::Datagram(datagram.into())).ok();
                    }
                });
                events.send(Event::Failed(error)).ok();
            })?;
    }
    let jobs = start_assembler(spool.clone(), target, events.clone())?;
    let mut collecting = tokio::task::spawn_blocking(move || {
        collect(Collector::new(spool), &queue, &queued_bytes, &jobs, tell)
    });
    let report = tokio::select! {
        report = &mut collecting => report,
        () = stop => {
            events.send(Event::Stop).ok();
            collecting.await
        }
    };
    report?.with_context(|| format!("cannot go on receiving in {}", folder.display()))
}

fn queued_size(datagram: &[u8]) -> usize {
    datagram.len() + 64
}

/// Decoding and writing have a thread of their own, so that no packet waits for them.
fn start_assembler(
    spool: Arc<Spool>,
    folder: Folder,
    events: mpsc::Sender<Event>,
) -> io::Result<mpsc::Sender<Job>> {
    let (jobs, queue) = mpsc::channel::<Job>();
    thread::Builder::new()
        .name("assembler".into())
        .spawn(move || {
            for job in queue {
                let outcome = job.assemble(&spool, &folder);
                events.send(Event::Assembled(Box::new(job), outcome)).ok();
            }
        })?;
    Ok(jobs)
}

/// After `Stop`, it still finishes the files that have all their symbols.
fn collect(
    mut collector: Collector,
    queue: &mpsc::Receiver<Event>,
    queued_bytes: &AtomicUsize,
    jobs: &mpsc::Sender<Job>,
    mut tell: impl FnMut(&Arrival),
) -> io::Result<Report> {
    let started = Instant::now();
    let micros = |time: Duration| time.as_micros() as u64;
    let mut arrivals = BTreeMap::new();
    let mut is_stopping = false;
    for event in queue {
        let now = started.elapsed();
        match event {
            Event::Datagram(_) if is_stopping => {}
            Event::Datagram(datagram) => {
                queued_bytes.fetch_sub(queued_size(&datagram), Relaxed);
                collector.hear(&datagram, now)?;
            }
            Event::Assembled(job, outcome) => {
                let file = &job.description;
                if matches!(outcome, Ok(Outcome::InPlace)) {
                    let arrival = Arrival {
                        path: file.path.to_string(),
                        size: file.size,
                        at: Timestamp::now(),
                        after_us: micros(now),
                        took_us: micros(now - job.first_heard),
                        window_us: file.window.map(micros),
                    };
                    tell(&arrival);
                    if arrivals.len() < limits::FILES || arrivals.contains_key(&file.path) {
                        arrivals.insert(file.path.clone(), arrival);
                    }
                }
                collector.settle(&job, outcome);
            }
            Event::Failed(error) => return Err(error),
            Event::Stop => is_stopping = true,
        }
        if let Some(job) = collector.next_job() {
            jobs.send(job).ok();
        } else if is_stopping && !collector.is_assembling() {
            break;
        }
    }
    let incomplete = collector
        .unfinished()
        .into_iter()
        .filter(|path| !arrivals.contains_key(path));
    let incomplete: Vec<String> = incomplete.map(|path| path.to_string()).collect();
    Ok(Report {
        ok: !arrivals.is_empty() && incomplete.is_empty(),
        files: arrivals.into_values().collect(),
        incomplete,
        packets: collector.packets,
        ignored: collector.ignored,
        lost: collector.losses.lost,
        loss: collector.losses.share(),
    })
}
