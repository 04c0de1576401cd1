//! The real service on a fake clock and a faulty store. A seed replays a run:
//!
//!     SIMULATION_SEEDS=1234..1235 cargo test --lib simulation
//!
//! A third of the seeds run three servers on one shared store. A number before a failure's message
//! is that of the promise in the README that was broken.

mod air;
mod audit;
mod disk;
mod edits;
mod extras;
mod film;
mod hostile;
mod knowledge;
mod link;
mod mirror;
mod names;
mod network;
mod promises;
mod scenarios;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use crate::page::{Content, Name, NewPage, Page};
use crate::schedule::tests::window;
use crate::schedule::{Order, PageId, Slot};
use crate::service::{
    ApplyOptions, Committed, Config, FileChange, NewFile, Rejection, Service, Upload,
};
use disk::{Disk, Handle};
use promises::Promises;

const STEPS: u32 = 250;

/// The time of the paused runtime. Each test has a thread of its own, and may run several in turn.
fn true_us() -> u64 {
    thread_local! {
        static START: Instant = Instant::now() - Duration::from_secs(3_600);
    }
    START.with(|start| start.elapsed().as_micros() as u64)
}

fn new_page(name: &str, slots: u32) -> NewPage {
    NewPage::new(Name::new(name).unwrap(), window(slots))
}

fn pages_of<T>(changes: Vec<(T, Page)>) -> Vec<Page> {
    changes.into_iter().map(|(_, page)| page).collect()
}

async fn register_pages(
    service: Service,
    pages: Vec<NewPage>,
    order: Order,
) -> Result<Committed<Vec<Page>>, Rejection> {
    Ok(service.register(pages, order).await?.map(|it| it.pages))
}

async fn upload(
    service: &Service,
    file: NewFile,
    bytes: &[u8],
) -> Result<Committed<FileChange>, Rejection> {
    let mut upload = Upload::start(service, &file, None).await?;
    upload.write(bytes).await?;
    upload.finish(file).await
}

fn config(lead_ms: u64) -> Config {
    Config {
        slot_duration: "50ms".parse().ok(),
        rate: None,
        part_size: None,
        policy: None,
        lead: Duration::from_millis(lead_ms),
        max_channels: None,
        max_pages: 1_000,
        max_retired_pages: 1_000,
        providers: Arc::default(),
        uptime: true_us,
        boot: None,
    }
}

/// A server. Dropping it is `kill -9`.
struct Process {
    handle: Arc<Handle>,
    /// `None` while the server is starting.
    service: Arc<Mutex<Option<Service>>>,
    main: JoinHandle<()>,
    requests: JoinSet<Result<Committed<Vec<Page>>, Rejection>>,
}

impl Process {
    fn start(handle: Arc<Handle>, config: Config) -> Self {
        let service = Arc::new(Mutex::new(None));
        let store = handle.clone();
        let started = service.clone();
        let main = tokio::spawn(async move {
            let Ok((service, writer)) = crate::service::start(store, &config).await else {
                return;
            };
            *started.lock() = Some(service.clone());
            tokio::select! {
                biased;
                () = writer.run() => {}
                () = transmit(service) => {}
            }
        });
        Self {
            handle,
            service,
            main,
            requests: JoinSet::new(),
        }
    }

    fn service(&self) -> Option<Service> {
        self.service.lock().clone()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.main.abort();
        self.handle.die();
    }
}

/// Promise 6: whatever the disk and the wall clock do, each slot is handed out before it starts.
async fn transmit(service: Service) {
    let began = Instant::now();
    let first = service.current.view();
    for slot in (first.current_slot.0 + 1..).map(Slot) {
        let starts =
            began + Duration::from_micros(service.current.clock.start_us(slot) - first.now_us);
        service.current.due(slot).await;
        assert!(
            Instant::now() <= starts + Duration::from_millis(1),
            "6: slot {slot} was handed out late"
        );
        tokio::time::sleep_until(starts - Duration::from_millis(100)).await;
    }
}

struct World {
    rng: fastrand::Rng,
    disk: Arc<Mutex<Disk>>,
    processes: Vec<Option<Process>>,
    promises: Promises,
    policy: &'static str,
    launches: u32,
    max_channels: Option<u32>,
    /// Some runs never retire, so that the bound on channels applies throughout.
    retires: bool,
    /// Whether some of the pages that are asked for have rules.
    has_rules: bool,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let servers = if seed.is_multiple_of(3) { 3 } else { 1 };
        let policy = if rng.bool() { "dynamic" } else { "tight" };
        let retires = rng.u8(..5) > 0;
        let max_channels = rng.choice([None, Some(2), Some(4)]).unwrap();
        let processes = (0..servers).map(|_| None).collect();
        Self {
            rng,
            disk: Disk::new(servers > 1),
            processes,
            promises: Promises::default(),
            policy,
            launches: 0,
            max_channels,
            retires,
            has_rules: seed % 5 >= 3,
        }
    }

    /// Replaces the servers that have died, collects the answers to requests, and checks every
    /// promise.
    async fn settle(&mut self) {
        for place in &mut self.processes {
            if let Some(process) = place {
                while let Some(answer) = process.requests.try_join_next() {
                    match answer {
                        Ok(Ok(done)) => self.promises.acknowledged(&done, &self.disk.lock()),
                        Err(error) if error.is_panic() => {
                            std::panic::resume_unwind(error.into_panic())
                        }
                        _ => {}
                    }
                }
                if let Some(service) = process.service() {
                    self.promises.check(
                        &service,
                        &process.handle,
                        &self.disk.lock(),
                        self.rng.u64(..),
                    );
                }
                if process.main.is_finished() {
                    (&mut process.main).await.unwrap();
                    *place = None;
                }
            }
            place.take_if(|process| process.handle.crashed.is_cancelled());
            if place.is_none() {
                self.launches += 1;
                let config = Config {
                    policy: Some(self.policy.into()),
                    max_channels: self.max_channels,
                    ..config(self.rng.choice([0, 100, 300, 300, 1_000]).unwrap())
                };
                *place = Some(Process::start(
                    Handle::new(self.launches, self.disk.clone(), self.rng.u64(..)),
                    config,
                ));
            }
        }
    }

    fn act(&mut self) {
        let rng = &mut self.rng.fork();
        let which = self.rng.usize(..self.processes.len());
        let Some((service, process)) = self.processes[which]
            .as_mut()
            .and_then(|process| Some((process.service()?, process)))
        else {
            return;
        };
        // Few names, so that retries, conflicts and reuse after retirement all happen.
        let mut page = || {
            let name = rng.u32(..60);
            new_page(
                &format!("p{name}"),
                2 + name % 23 + u32::from(rng.u8(..20) == 0),
            )
        };
        let mut one = vec![page()];
        let mut batch: Vec<_> = (0..4).map(|_| page()).collect();
        if self.has_rules {
            edits::add_rules(rng, &mut one);
            edits::add_rules(rng, &mut batch);
        }
        let id = PageId(rng.u64(1..=service.current.view().state.last_page.0 + 1));
        let mut disk = self.disk.lock();
        match rng.u8(..100) {
            0..22 if self.retires => {
                let (mut pages, applying) = edits::list(rng, &service.current.view());
                if self.has_rules {
                    edits::add_rules(rng, &mut pages);
                }
                process.requests.spawn(async move {
                    Ok(service
                        .apply(pages, Order::Given, applying, false)
                        .await?
                        .map(|it| pages_of(it.changes)))
                });
            }
            22..26 if self.retires => {
                process.requests.spawn(async move {
                    Ok(service.compact(false).await?.map(|it| it.successors))
                });
            }
            26..32 if self.retires => {
                process
                    .requests
                    .spawn(edits::change_file(service, rng.fork()));
            }
            0..40 => {
                let request = register_pages(service, one, Order::Given);
                process.requests.spawn(request);
            }
            40..46 => {
                let request = register_pages(service, batch, Order::Given);
                process.requests.spawn(request);
            }
            46..48 => {
                let request = register_pages(service, batch, Order::Best);
                process.requests.spawn(request);
            }
            48..70 if self.retires => {
                process
                    .requests
                    .spawn(async move { Ok(service.retire(id).await?.map(|page| vec![page])) });
            }
            48..88 => {
                let content = edits::content(rng);
                process.requests.spawn(async move {
                    Ok(service
                        .put_content(id, content, Box::new(|_| true))
                        .await?
                        .map(|page| vec![page]))
                });
            }
            88..92 => {
                disk.note("requests cancelled");
                process.requests.abort_all();
            }
            92..94 => process.handle.crashed.cancel(),
            94..96 => service.stopping.cancel(),
            _ => {
                let step_us = rng.choice([300_000, 5_000_000, 590_000_000]).unwrap()
                    * if rng.bool() { 1 } else { -1 };
                disk.note(if step_us > 0 {
                    "clock stepped forward"
                } else {
                    "clock stepped back"
                });
                disk.wall_step_us += step_us;
            }
        }
    }

    async fn run(&mut self) {
        self.disk.lock().faulty = true;
        for _ in 0..STEPS {
            for _ in 0..self.rng.u8(..3) {
                self.act();
            }
            let most_ms = self.rng.choice([2, 30, 300]).unwrap();
            sleep(Duration::from_millis(self.rng.u64(1..=most_ms))).await;
            self.settle().await;
        }
        // Once the faults end, every server recovers by itself.
        self.disk.lock().faulty = false;
        for _ in 0..20 {
            sleep(Duration::from_secs(1)).await;
            self.settle().await;
        }
        for (index, process) in self.processes.iter().flatten().enumerate() {
            let service = process.service().expect("a server did not start");
            // This makes room, at the channel limit too.
            for path in service.current.view().state.files.keys() {
                service
                    .remove_file(path.clone(), Box::new(|_| true))
                    .await
                    .expect("a server did not recover");
            }
            let everything = ApplyOptions {
                prune: true,
                ..ApplyOptions::default()
            };
            let last = vec![new_page(&format!("last{index}"), 5)];
            let request = service.apply(last, Order::Given, everything, false);
            let done = timeout(Duration::from_secs(1), request)
                .await
                .unwrap()
                .expect("a server did not recover")
                .map(|it| pages_of(it.changes));
            self.promises.acknowledged(&done, &self.disk.lock());
            let view = service.current.view();
            assert!(
                view.final_through.0 >= view.current_slot.0 + service.current.lead,
                "finality did not recover"
            );
        }
        self.settle().await;
    }
}

/// Runs one seed. Returns how often each fault and kind of change happened, and the final slots.
fn simulate(seed: u64) -> (BTreeMap<&'static str, u32>, String) {
    on_paused_clock(seed, async {
        let mut world = World::new(seed);
        world.run().await;
        let disk = world.disk.lock();
        let mut happened = disk.struck.clone();
        names::count_changes(&disk.durable, &mut happened);
        (happened, format!("{:?}", world.promises.finals))
    })
}

fn on_paused_clock<T>(seed: u64, run: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(run)));
    outcome.unwrap_or_else(|_| {
        panic!(
            "replay this failure with SIMULATION_SEEDS={seed}..{}",
            seed + 1
        )
    })
}

/// Returns the seeds in `SIMULATION_SEEDS`, or else the first `usual` ones.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    let Ok(chosen) = std::env::var("SIMULATION_SEEDS") else {
        return 0..usual;
    };
    let (from, to) = chosen
        .split_once("..")
        .expect("SIMULATION_SEEDS is FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

/// Runs `story` for each seed. Each run returns the kinds of event that it saw, and the usual seeds
/// together must see `kinds` of them.
fn run_seeds(usual: u64, kinds: usize, story: impl AsyncFn(u64) -> BTreeSet<&'static str>) {
    let happened: BTreeSet<_> = seeds(usual)
        .flat_map(|seed| on_paused_clock(seed, story(seed)))
        .collect();
    let is_replay = !seeds(0).is_empty();
    assert!(is_replay || happened.len() == kinds, "only {happened:?}");
}

#[test]
fn the_promises_hold_under_every_fault() {
    let chosen = std::env::var("SIMULATION_SEEDS").ok();
    let mut struck = BTreeMap::<_, u32>::new();
    for seed in seeds(24) {
        for (fault, count) in simulate(seed).0 {
            *struck.entry(fault).or_default() += count;
        }
    }
    println!("{struck:#?}");
    assert!(
        chosen.is_some() || struck.len() == 21,
        "some kind of fault or change never happened"
    );
}

#[test]
fn a_seed_replays_its_run() {
    assert!(
        [2, 3]
            .into_iter()
            .all(|seed| simulate(seed) == simulate(seed))
    );
}
