//! The real transmitter and the real server together, judged by what a receiver gets.
//!
//! The receiver keeps the one true time. The server's uptime and wall clock are each their own, and
//! outlast its restarts or not, as a machine's do.

use std::cell::Cell;
use std::collections::BTreeSet;

use super::network::{Network, Reach};
use super::*;
use crate::air::signing::Signer;
use crate::air::transmit::counts::Cause;
use crate::air::transmit::follower::{Follower, Shared, TransmitterSettings};
use crate::air::transmit::playout::{Next, WATCHDOG_INTERVAL};
use crate::api::channel_set::ChannelSet;
use crate::http::{self, App, Pipeline};
use crate::page::Page;
use crate::units::Share;

pub const SLOT_US: u64 = 50_000;
/// The simulated timers tick by the millisecond, and the network takes a few.
const JITTER_US: u64 = 6_000;

thread_local! {
    /// The true time at which the server's uptime was 0, and since when that has stood still.
    static MACHINE: Cell<(u64, Option<u64>)> = const { Cell::new((0, None)) };
}

fn server_uptime_us() -> u64 {
    let (booted_us, paused_us) = MACHINE.get();
    paused_us.unwrap_or_else(true_us) - booted_us
}

#[derive(Clone, Debug)]
struct Reception {
    at_us: u64,
    slot: u64,
    channel: u32,
    page: PageId,
    name: String,
    is_final: bool,
}

/// Stands in for the transmitter's sending thread, and records each packet in `air`.
async fn send(
    shared: Arc<Shared>,
    stalled_until: Arc<Mutex<Instant>>,
    air: Arc<Mutex<Vec<Reception>>>,
) {
    loop {
        let until = *stalled_until.lock();
        tokio::time::sleep_until(until).await;
        let next = {
            let mut playout = shared.playout.lock();
            playout.heartbeat(true_us());
            playout.poll(true_us(), |packet, _| {
                let content = format!("{} {}", packet.name, packet.content_version);
                assert!(
                    packet.content_version == 0 || packet.content == content.as_bytes(),
                    "{packet:?}"
                );
                assert!(
                    packet.content_version > 0 || !packet.name.starts_with("first"),
                    "{packet:?} is empty"
                );
                air.lock().push(Reception {
                    at_us: true_us(),
                    slot: packet.slot,
                    channel: packet.channel,
                    page: PageId(packet.page),
                    name: packet.name.into(),
                    is_final: packet.is_final,
                });
            })
        };
        if let Next::Wait(time) = next {
            // In place of being woken by news.
            sleep(time.min(WATCHDOG_INTERVAL / 20)).await;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Changes,
    Crash,
    CrashWithWallClockBehind,
    CrashWithWallClockAhead,
    RebootWithWallClockBehind,
    /// The server's virtual machine is paused, and its uptime stands still meanwhile.
    Pause,
    Outage,
    ShortStall,
    LongStall,
    Restore,
}

const EVENTS: [Event; 10] = [
    Event::Changes,
    Event::Crash,
    Event::CrashWithWallClockBehind,
    Event::CrashWithWallClockAhead,
    Event::RebootWithWallClockBehind,
    Event::Pause,
    Event::Outage,
    Event::ShortStall,
    Event::LongStall,
    Event::Restore,
];

pub struct Broadcast {
    pub signer: Option<&'static Signer>,
    pub rng: fastrand::Rng,
    pub disk: Arc<Mutex<Disk>>,
    pub network: Network,
    server: Option<(Service, Arc<Handle>, JoinHandle<()>)>,
    boots: u32,
    names: u32,
    stalled_until: Arc<Mutex<Instant>>,
}

impl Broadcast {
    pub async fn start(seed: u64) -> Self {
        Self::start_later(seed, 0).await
    }

    /// Starts a service with a new database, whose wall clock has run for this long already.
    pub async fn start_later(seed: u64, wall_us: u64) -> Self {
        MACHINE.set((0, None));
        let mut world = Self {
            rng: fastrand::Rng::with_seed(seed),
            disk: Disk::new(seed.is_multiple_of(3)),
            network: Network::default(),
            server: None,
            boots: 0,
            names: 0,
            signer: None,
            stalled_until: Arc::new(Mutex::new(Instant::now())),
        };
        world.disk.lock().wall_step_us = wall_us.cast_signed();
        world.start_server().await;
        world
    }

    pub async fn transmitter(&self, fill: Option<Share>) -> Follower<Network> {
        let settings = TransmitterSettings {
            name: "simulated".into(),
            channels: ChannelSet::all(),
            max_late: Duration::from_secs(1),
            tsi: None,
            fill,
            signer: self.signer,
            uptime: true_us,
        };
        let started = Follower::start(vec![self.network.clone()], settings);
        started.await.unwrap()
    }

    pub fn is_up(&self) -> bool {
        self.server.is_some()
    }

    pub fn service(&self) -> &Service {
        &self.server.as_ref().unwrap().0
    }

    pub async fn start_server(&mut self) {
        let lead_ms = self.rng.choice([300, 500, 3_000]).unwrap();
        let config = Config {
            uptime: server_uptime_us,
            boot: Some(self.boots.to_string()),
            ..config(lead_ms)
        };
        let handle = Handle::new(1, self.disk.clone(), self.rng.u64(..));
        let (service, writer) = crate::service::start(handle.clone(), &config)
            .await
            .unwrap();
        let limits = http::Config {
            access: Default::default(),
            max_page_size: 100,
            max_file_size: 0,
            max_connections: 9,
            max_streams: 9,
        };
        let pipeline = Pipeline::new(App::new(service.clone(), limits).unwrap()).unwrap();
        self.network.set(Reach::Open(Arc::new(pipeline)));
        self.server = Some((service, handle, tokio::spawn(writer.run())));
    }

    pub fn kill_server(&mut self) {
        self.network.set(Reach::Refused);
        let (_, handle, writer) = self.server.take().unwrap();
        writer.abort();
        handle.die();
    }

    async fn set_content(&self, page: &Page) {
        let bytes = format!("{} {}", page.name.as_str(), page.content.version() + 1).into_bytes();
        let content = Content {
            bytes,
            ..Content::default()
        };
        self.service()
            .put_content(page.id, content, Box::new(|_| true))
            .await
            .unwrap();
    }

    async fn add_page(&mut self, prefix: &str) {
        self.names += 1;
        let page = new_page(&format!("{prefix}{}", self.names), self.rng.u32(1..20));
        let done = self
            .service()
            .register(vec![page], Order::Given)
            .await
            .unwrap();
        self.set_content(&done.value.pages[0]).await;
    }

    pub fn stored(&self) -> Vec<Page> {
        self.disk
            .lock()
            .durable
            .rows
            .values()
            .map(|row| row.page.clone())
            .collect()
    }

    async fn change_pages(&mut self) {
        for _ in 0..8 {
            let live = self.stored().into_iter().filter(Page::is_live);
            match (self.rng.u8(..5), self.rng.choice(live.collect::<Vec<_>>())) {
                (0, Some(page)) if page.id.0 > 2 => {
                    self.service().retire(page.id).await.unwrap();
                }
                (1, Some(page)) => self.set_content(&page).await,
                (2, Some(page)) => {
                    let list = vec![new_page(page.name.as_str(), self.rng.u32(1..20))];
                    self.service()
                        .apply(list, Order::Given, ApplyOptions::default(), false)
                        .await
                        .unwrap();
                }
                (3, _) => {
                    self.service().compact(false).await.unwrap();
                }
                _ => self.add_page("later").await,
            }
            sleep(Duration::from_millis(self.rng.u64(..200))).await;
        }
    }

    /// Makes the event happen. Returns for how many microseconds the transmitter was stalled.
    async fn cause(&mut self, event: Event) -> u64 {
        let down = Duration::from_millis(self.rng.u64(100..20_000));
        let step_us = self
            .rng
            .choice([300_000, 5_000_000, 3_600_000_000])
            .unwrap();
        match event {
            Event::Changes => self.change_pages().await,
            Event::ShortStall | Event::LongStall => {
                let stall_ms = self.rng.u64(if event == Event::ShortStall {
                    10..950
                } else {
                    2_000..10_000
                });
                *self.stalled_until.lock() = Instant::now() + Duration::from_millis(stall_ms);
                sleep(Duration::from_millis(stall_ms)).await;
                return 1_000 * stall_ms;
            }
            Event::Outage | Event::Pause => {
                let open = self.network.set(Reach::Silent);
                let (booted_us, _) = MACHINE.get();
                let from_us = true_us();
                if event == Event::Pause {
                    MACHINE.set((booted_us, Some(from_us)));
                }
                sleep(down).await;
                if event == Event::Pause {
                    MACHINE.set((booted_us + true_us() - from_us, None));
                }
                self.network.set(open);
            }
            Event::Restore => {
                let backup = self.disk.lock().durable.clone();
                self.add_page("lost").await;
                sleep(Duration::from_secs(5)).await;
                self.kill_server();
                self.disk.lock().durable = backup;
                self.start_server().await;
                // The same revision and the same id again, before the transmitter has asked.
                let open = self.network.set(Reach::Refused);
                self.add_page("restored").await;
                self.network.set(open);
            }
            _ => {
                self.kill_server();
                sleep(down).await;
                self.disk.lock().wall_step_us += match event {
                    Event::Crash => 0,
                    Event::CrashWithWallClockAhead => step_us,
                    _ => -step_us,
                };
                if event == Event::RebootWithWallClockBehind {
                    self.boots += 1;
                    MACHINE.set((true_us(), None));
                }
                self.start_server().await;
            }
        }
        0
    }

    /// The slot clock minus the true time.
    fn clock_offset_us(&self) -> i64 {
        self.service()
            .current
            .clock
            .now_us()
            .wrapping_sub(true_us())
            .cast_signed()
    }
}

/// The slot, channel, id and name of each broadcast that the stored pages have in these slots.
fn naive_table(
    pages: &[Page],
    slots: std::ops::RangeInclusive<u64>,
) -> BTreeSet<(u64, u32, PageId, &str)> {
    let mut table = BTreeSet::new();
    for slot in slots {
        for page in pages
            .iter()
            .filter(|page| page.next_from(Slot(slot)) == Some(Slot(slot)))
        {
            table.insert((slot, page.leaf.channel.0, page.id, page.name.as_str()));
        }
    }
    table
}

/// Counts the broadcasts that were due between the first and the last reception, and did not come.
fn missing(pages: &[Page], heard: &[Reception]) -> usize {
    let mut due = naive_table(pages, heard[0].slot + 1..=heard[heard.len() - 1].slot);
    for packet in heard.iter().filter(|packet| packet.slot > heard[0].slot) {
        assert!(
            due.remove(&(packet.slot, packet.channel, packet.page, &packet.name)),
            "{packet:?} was not due"
        );
    }
    due.len()
}

fn worst_gap_us(page: &Page, heard: &[Reception], until_us: u64) -> u64 {
    let times: Vec<_> = heard
        .iter()
        .filter(|packet| packet.page == page.id)
        .map(|packet| packet.at_us)
        .chain([until_us])
        .collect();
    assert!(times.len() > 1, "page {} was never heard", page.id);
    times
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .max()
        .unwrap()
}

/// Runs one seed. Returns the directions in which the clock stepped.
async fn broadcast(seed: u64) -> BTreeSet<i64> {
    let mut world = Broadcast::start(seed).await;
    for _ in 0..12 {
        world.add_page("first").await;
    }
    let mut follower = world.transmitter(None).await;
    let shared = follower.shared.clone();
    let air = Arc::<Mutex<Vec<Reception>>>::default();

    let sender = send(shared.clone(), world.stalled_until.clone(), air.clone());
    let story = async {
        let mut steps = BTreeSet::new();
        let mut events = EVENTS;
        world.rng.shuffle(&mut events);
        sleep(Duration::from_secs(5)).await;
        for event in events {
            air.lock().clear();
            let old_pages = world.stored();
            let old_counts = shared.playout.lock().counts.totals;
            let old_offset_us = world.clock_offset_us();
            sleep(Duration::from_secs(1)).await;
            let stall_us = world.cause(event).await;
            sleep(Duration::from_secs(10)).await;
            let requests = *world.network.requests.lock();
            let calm_from = air.lock().len();
            sleep(Duration::from_secs(2)).await;

            let heard = air.lock().clone();
            let pages = world.stored();
            let counts = shared.playout.lock().counts.totals;
            let causes: Vec<_> = std::mem::take(&mut shared.playout.lock().counts.unlogged)
                .into_keys()
                .collect();
            let step_us = world.clock_offset_us() - old_offset_us;
            let stepped = counts.clock_steps > old_counts.clock_steps;
            assert!(
                stepped == (step_us.unsigned_abs() > JITTER_US)
                    || (JITTER_US / 2..2 * JITTER_US).contains(&step_us.unsigned_abs()),
                "{event:?}: a step of {step_us} us"
            );
            assert!(
                step_us >= 0 || matches!(event, Event::RebootWithWallClockBehind | Event::Pause),
                "{event:?} set the clock back"
            );
            if stepped {
                steps.insert(step_us.signum());
            }

            for page in old_pages
                .iter()
                .filter(|page| pages.iter().any(|now| now.id == page.id && now.is_live()))
            {
                let period_us = SLOT_US * u64::from(page.leaf.period.get());
                let allowed_us = if stepped || event == Event::LongStall {
                    2 * period_us
                } else {
                    period_us
                } + stall_us
                    + 2 * JITTER_US;
                let gap_us = worst_gap_us(page, &heard, true_us());
                assert!(
                    gap_us <= allowed_us,
                    "{event:?}: page {} was away for {gap_us} us",
                    page.id
                );
            }
            for pair in heard
                .windows(2)
                .filter(|pair| pair[0].slot != pair[1].slot && !stepped)
            {
                assert!(
                    pair[0].slot < pair[1].slot
                        && pair[1].at_us - pair[0].at_us >= SLOT_US / 2 - JITTER_US,
                    "{event:?}: {pair:?}"
                );
            }
            let skipped = (counts.skipped_slots - old_counts.skipped_slots) as usize;
            if step_us.abs() < 30_000_000 && step_us >= 0 && event != Event::Restore {
                assert_eq!(missing(&pages, &heard), skipped, "{event:?}");
            }
            match event {
                Event::LongStall => assert_eq!(causes, [Cause::Stalled]),
                _ if step_us > 1_000_000 && skipped > 0 => assert_eq!(causes, [Cause::ClockStep]),
                _ => assert_eq!(causes, [], "{event:?}"),
            }

            let calm = &heard[calm_from..];
            assert!(
                missing(&pages, calm) == 0 && calm.iter().all(|packet| packet.is_final),
                "{event:?}"
            );
            assert!(*world.network.requests.lock() - requests <= 20);
            assert!(event != Event::Changes || heard.iter().all(|packet| packet.is_final));
        }
        steps
    };
    tokio::select! {
        biased;
        error = follower.run() => panic!("{error}"),
        () = sender => unreachable!(),
        steps = story => steps,
    }
}

#[test]
fn the_air_stays_on_through_restarts_clock_steps_stalls_and_outages() {
    let mut steps = BTreeSet::new();
    for seed in seeds(6) {
        steps.extend(on_paused_clock(seed, broadcast(seed)));
    }
    assert!(steps.contains(&-1), "the clock never stepped back");
}
