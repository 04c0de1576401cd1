//! `lacecast monitor`: receives packets, and asks the server which pages are due.

use std::collections::HashSet;
use std::io::{self, BufRead, Read};
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::gaps::{Gaps, Report};
use super::packet::{Heard, Packet};
use crate::api::pages::PageFilter;
use crate::client::{self, Client};
use crate::limits;

/// Longer than the line of the largest page.
const LINE_BYTES: u64 = 128 * 1024;

pub struct Monitor {
    /// Without it, lines are read from standard input.
    pub socket: Option<UdpSocket>,
    pub server: Option<Client>,
    /// Empty for all.
    pub channels: Vec<u32>,
    pub tolerance: Duration,
    /// If a live input ends sooner, the rest of this time counts as silence.
    pub at_least: Duration,
}

impl Monitor {
    /// Watches until `stop` or the end of the input.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<Report> {
        let (gaps, started) = (Arc::new(Mutex::new(Gaps::default())), Instant::now());
        let (socket, channels, heard_by, (ended, end)) = (
            self.socket.take(),
            self.channels.clone(),
            gaps.clone(),
            oneshot::channel(),
        );
        // A thread of its own notes each arrival at once, whatever else is going on.
        std::thread::Builder::new()
            .name("receiver".into())
            .spawn(move || {
                let note = |heard: Option<Heard>| {
                    let at = started.elapsed();
                    match heard {
                        Some(heard) if channels.is_empty() || channels.contains(&heard.channel) => {
                            heard_by.lock().hear(heard, at)
                        }
                        Some(_) => {}
                        None => heard_by.lock().ignored += 1,
                    }
                };
                ended
                    .send(socket.map_or_else(
                        || receive_lines(&note),
                        |socket| receive_datagrams(&socket, &note),
                    ))
                    .ok();
            })?;

        let mut revision = self.consult(&gaps, None).await?;
        let follow = async {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                revision = self.consult(&gaps, revision).await.unwrap_or(revision);
            }
        };
        let ended = tokio::select! {
            () = stop => false,
            () = follow => false,
            outcome = end => outcome?.map(|()| true)?,
        };
        let (now, watched) = (
            started.elapsed(),
            Mutex::new(std::mem::take(&mut *gaps.lock())),
        );
        if let Err(error) = self.consult(&watched, revision).await {
            tracing::warn!("judging by the pages last listed: {error}");
        }
        let gaps = watched.into_inner();
        Ok(gaps.report(
            if ended && gaps.is_live() {
                now.max(self.at_least)
            } else {
                now
            },
            self.tolerance,
        ))
    }

    /// Learns the server's pages, unless it is still at revision `known`. Returns its revision.
    async fn consult(&self, gaps: &Mutex<Gaps>, known: Option<u64>) -> client::Result<Option<u64>> {
        let Some(server) = &self.server else {
            return Ok(None);
        };
        let revision = Some(server.status().await?.revision);
        if revision == known {
            return Ok(revision);
        }
        let (mut filter, mut listed) = (
            PageFilter {
                limit: Some(limits::LIST as u64),
                ..PageFilter::default()
            },
            HashSet::new(),
        );
        loop {
            let list = server.pages(&filter).await?;
            for page in list
                .pages
                .into_iter()
                .filter(|page| self.channels.is_empty() || self.channels.contains(&page.channel))
            {
                listed.insert(page.id);
                gaps.lock().expect(page);
            }
            filter.cursor = list.next_cursor;
            if filter.cursor.is_none() {
                break;
            }
        }
        let gone: Vec<u64> = gaps
            .lock()
            .unretired()
            .filter(|id| !listed.contains(id))
            .collect();
        for id in gone {
            match server.page(id).await {
                Ok(page) => gaps.lock().expect(page),
                Err(error) if error.status() == Some(404) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(revision)
    }
}

fn receive_datagrams(socket: &UdpSocket, note: &impl Fn(Option<Heard>)) -> io::Result<()> {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        match socket.recv(&mut buffer) {
            Ok(length) => note(Packet::from_datagram(&buffer[..length]).map(Heard::from)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

fn receive_lines(note: &impl Fn(Option<Heard>)) -> io::Result<()> {
    let (mut input, mut line) = (io::stdin().lock(), Vec::new());
    while input
        .by_ref()
        .take(LINE_BYTES)
        .read_until(b'\n', &mut line)?
        > 0
    {
        if line.len() as u64 == LINE_BYTES && !line.ends_with(b"\n") {
            input.skip_until(b'\n')?;
        }
        if !line.trim_ascii().is_empty() {
            note(serde_json::from_slice(line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line)).ok());
        }
        line.clear();
    }
    Ok(())
}
