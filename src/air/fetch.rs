//! Keeping one channel's feed filled: its final slots, its cycle and its pages' content.
//!
//! The three run side by side, so that a long schedule or a slow database delays no slot.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::feed::{Cast, Cycle, Feed, Feeds};
use super::link::{Backoff, Link};
use crate::api::channels::Entry;
use crate::api::slots::SlotsQuery;
use crate::client;

/// The most slots in one request, which the server answers in place.
const SLOTS_AT_ONCE: u64 = 1_000;
const CONTENTS_AT_ONCE: usize = 8;
/// How long a channel waits for its first contents before it goes on air without them.
pub const FIRST_CONTENTS: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    AboutToAir,
    InCycle,
}

pub struct Fetcher {
    channel: u32,
    link: Arc<Link>,
    feed: Arc<Mutex<Feed>>,
    /// Apart from the feed, so that the sender never waits while this is swept.
    casts: Mutex<HashMap<u64, Arc<Cast>>>,
    /// The content version that each page lacks.
    wanted: Mutex<BTreeMap<(Urgency, u64), u64>>,
    more_wanted: Notify,
    schedule_etag: watch::Sender<String>,
}

impl Fetcher {
    pub async fn run(channel: u32, link: Arc<Link>, feeds: Arc<Feeds>) {
        let (feed, casts, wanted, more_wanted, schedule_etag) = Default::default();
        let fetcher = Self {
            channel,
            link,
            feed,
            casts,
            wanted,
            more_wanted,
            schedule_etag,
        };
        let mut next = 0;
        while fetcher.fetch_slots(&mut next).await.is_err() {
            sleep(fetcher.link.poll).await;
        }
        let go_on_air = async {
            timeout(FIRST_CONTENTS, async {
                while fetcher
                    .fetch_contents(Urgency::AboutToAir)
                    .await
                    .unwrap_or(false)
                {}
            })
            .await
            .ok();
            feeds.lock().insert(channel, fetcher.feed.clone());
            fetcher.follow_contents().await;
        };
        tokio::join!(
            go_on_air,
            fetcher.follow_slots(next),
            fetcher.follow_cycle()
        );
    }

    async fn follow_slots(&self, mut next: u64) {
        let mut backoff = Backoff::default();
        loop {
            match self.fetch_slots(&mut next).await {
                Ok(more) => {
                    backoff = Backoff::default();
                    sleep(if more { Duration::ZERO } else { self.link.poll }).await;
                }
                Err(_) => self.link.pause(&mut backoff).await,
            }
        }
    }

    /// Fetches from `next`, the first slot not known to be final. Returns whether more are ready.
    async fn fetch_slots(&self, next: &mut u64) -> client::Result<bool> {
        let current = self.link.current_slot();
        let from = (*next).max(current + 1);
        let count = (current + self.link.reach + 1)
            .saturating_sub(from)
            .clamp(1, SLOTS_AT_ONCE);
        let list = self
            .link
            .server()
            .slots(
                self.channel,
                &SlotsQuery {
                    from: Some(from),
                    count: Some(count),
                    peek: None,
                },
            )
            .await?;
        let casts: HashMap<_, _> = list
            .entries
            .into_iter()
            .map(|entry| (entry.id, self.cast(entry, Urgency::AboutToAir)))
            .collect();
        let mut feed = self.feed.lock();
        // The sender does this too, unless its output is blocked.
        feed.forget_before(current);
        for slot in list
            .slots
            .iter()
            .take_while(|slot| slot.is_final && slot.slot <= current + self.link.reach)
        {
            feed.finals.insert(
                slot.slot,
                slot.page
                    .as_ref()
                    .and_then(|page| casts.get(&page.id).cloned()),
            );
            *next = slot.slot + 1;
        }
        drop(feed);
        self.schedule_etag
            .send_if_modified(|etag| std::mem::replace(etag, list.schedule_etag) != *etag);
        Ok(*next == from + SLOTS_AT_ONCE)
    }

    async fn follow_cycle(&self) {
        let (mut changes, mut revision, mut backoff) =
            (self.schedule_etag.subscribe(), 0, Backoff::default());
        loop {
            let started = Instant::now();
            let schedule = self
                .link
                .server()
                .clone()
                .with_timeout(Duration::from_secs(10))
                .schedule(self.channel)
                .await;
            // Another server of the service may be behind the one that we heard last.
            let Some(schedule) = schedule
                .ok()
                .filter(|schedule| schedule.revision >= revision)
            else {
                self.link.pause(&mut backoff).await;
                continue;
            };
            (revision, backoff) = (schedule.revision, Backoff::default());
            let mut cycle = Cycle::default();
            schedule
                .entries
                .into_iter()
                .for_each(|entry| cycle.insert(self.cast(entry, Urgency::InCycle)));
            let old = std::mem::replace(&mut self.feed.lock().cycle, cycle);
            drop(old);
            self.casts
                .lock()
                .retain(|_, cast| Arc::strong_count(cast) > 1);
            // A long schedule that keeps changing takes a fifth of our time, and of the server's, at most.
            sleep((started.elapsed() * 4).min(Duration::from_secs(10))).await;
            changes.changed().await.ok();
        }
    }

    async fn follow_contents(&self) {
        let mut backoff = Backoff::default();
        loop {
            match self.fetch_contents(Urgency::InCycle).await {
                Ok(true) => backoff = Backoff::default(),
                Ok(false) => self.more_wanted.notified().await,
                Err(_) => self.link.pause(&mut backoff).await,
            }
        }
    }

    /// Fetches a few of the contents that are at least this urgent. Returns whether there were any.
    async fn fetch_contents(&self, least: Urgency) -> client::Result<bool> {
        let wanted: Vec<_> = self
            .wanted
            .lock()
            .range(..=(least, u64::MAX))
            .take(CONTENTS_AT_ONCE)
            .map(|(key, version)| (*key, *version))
            .collect();
        let fetches = wanted.iter().map(async |&(key, version)| {
            let cast = self.casts.lock().get(&key.1).cloned();
            if let Some(cast) = cast.filter(|cast| cast.content.lock().version < version) {
                let fetched = self.link.server().content(key.1).await?;
                let mut content = cast.content.lock();
                if fetched.version > content.version {
                    *content = Arc::new(fetched);
                }
            }
            let mut wanted = self.wanted.lock();
            if wanted.get(&key) == Some(&version) {
                wanted.remove(&key);
            }
            Ok(())
        });
        join_all(fetches)
            .await
            .into_iter()
            .collect::<client::Result<()>>()?;
        Ok(!wanted.is_empty())
    }

    /// The one `Cast` of the entry's page. Its content is asked for if ours is older.
    fn cast(&self, entry: Entry, urgency: Urgency) -> Arc<Cast> {
        let (id, version) = (entry.id, entry.content_version);
        let cast = self
            .casts
            .lock()
            .entry(id)
            .or_insert_with(|| {
                Arc::new(Cast {
                    entry,
                    content: Mutex::default(),
                })
            })
            .clone();
        if cast.content.lock().version < version {
            self.wanted.lock().insert((urgency, id), version);
            self.more_wanted.notify_one();
        }
        cast
    }
}
