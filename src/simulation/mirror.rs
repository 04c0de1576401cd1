//! The real server, transmitter and receiver together, over a bad link, judged by the receiver's
//! folder.

use std::fs;

use fastrand::Rng;

use super::air::{Broadcast, SLOT_US};
use super::link::Link;
use super::*;
use crate::air::receive::tests::Receiver;
use crate::air::signing::tests::keys;
use crate::air::transmit::follower::Shared;
use crate::air::transmit::playout::Next;
use crate::file::{File, FilePath};
use crate::units::Share;

const STEP_MS: u64 = 25;
const LONGEST_WINDOW: u32 = 80;
const LONGEST_DELAY_MS: u64 = 3_000;

/// The number of each path's version. No two versions share a number, even across a restore.
pub type Versions = BTreeMap<String, u64>;

pub fn version_in(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(*bytes.first_chunk()?))
}

/// A version has its number in its media type too, where the server's rows show it.
pub fn version_of(file: &File) -> u64 {
    file.media_type
        .strip_prefix("version/")
        .unwrap()
        .parse()
        .unwrap()
}

/// Publishes a version whose first bytes are its number. Returns all its bytes.
pub async fn publish_version(
    service: &Service,
    path: &str,
    version: u64,
    rng: &mut Rng,
) -> Vec<u8> {
    let mut bytes = vec![0; 8 + rng.usize(..6_000)];
    rng.fill(&mut bytes);
    bytes[..8].copy_from_slice(&version.to_be_bytes());
    let asked = NewFile {
        risk: Default::default(),
        traits: crate::file::FileAttributes {
            wants_gzip: version.is_multiple_of(3),
            ..Default::default()
        },
        path: FilePath::new(path).unwrap(),
        media_type: format!("version/{version}"),
        window: window(rng.u32(LONGEST_WINDOW / 2..=LONGEST_WINDOW)),
        loss: rng.choice(["0", "0", "0", "10%"]).unwrap().parse().unwrap(),
        condition: Box::new(|_| true),
    };
    upload(service, asked, &bytes).await.unwrap();
    bytes
}

struct World {
    broadcast: Broadcast,
    rng: Rng,
    /// Each datagram goes with what was on air when it was sent, if that is known.
    link: Link<Option<Arc<Versions>>>,
    receiver: Option<Receiver>,
    paths: u32,
    /// The bytes of every version.
    published: Vec<Vec<u8>>,
    backup: Option<disk::Image>,
    /// Until then, the transmitter may be sending a past that the server has lost.
    restored_until_us: u64,
    /// For each of the last FDTs that the receiver has heard, the versions on air when it was sent.
    heard: BTreeMap<u64, Option<Arc<Versions>>>,
    placed: Versions,
    happened: BTreeSet<&'static str>,
}

impl World {
    fn receiver(&mut self) -> &mut Receiver {
        self.receiver.as_mut().unwrap()
    }

    fn on_air(&self, slot: u64) -> Versions {
        let disk = self.broadcast.disk.lock();
        let pages = disk.durable.rows.values().map(|row| &row.page);
        let due = pages.filter(|page| page.life.end_slot.is_none_or(|end| slot < end.0));
        let files = due.filter_map(|page| page.life.file.as_ref());
        let started = files.filter(|file| file.first_slot.0 <= slot);
        started
            .map(|file| (file.path.to_string(), version_of(file)))
            .collect()
    }

    fn current_slot(&self) -> u64 {
        self.broadcast.service().current.view().current_slot.0
    }

    async fn publish(&mut self, path: u32) {
        let (path, version) = (
            format!("d{}/f{path}", path % 3),
            self.published.len() as u64,
        );
        let bytes = publish_version(self.broadcast.service(), &path, version, &mut self.rng).await;
        self.published.push(bytes);
    }

    async fn remove(&mut self, most: usize) {
        let service = self.broadcast.service();
        let on_air = service.current.view().state.files.clone();
        for path in self.rng.choose_multiple(on_air.keys().cloned(), most) {
            service.remove_file(path, Box::new(|_| true)).await.unwrap();
        }
    }

    async fn act(&mut self) {
        let path = self.rng.u32(..self.paths);
        match self.rng.u8(..100) {
            0..45 => self.publish(path).await,
            45..60 => self.remove(1).await,
            60..62 => self.remove(self.paths as usize).await,
            62..70 => {
                if self.rng.bool() {
                    self.receiver().core.save();
                }
                self.receiver = self
                    .receiver
                    .take()
                    .map(|receiver| receiver.restart(|_| {}));
                self.heard.clear();
            }
            70..76 => {
                let file = self.receiver().path(&format!("d{}/f{path}", path % 3));
                fs::remove_file(file).ok();
            }
            76..82 => self.link.dead_until_us = true_us() + self.rng.u64(..6_000_000),
            82..86 => {
                self.broadcast.kill_server();
                self.broadcast.start_server().await;
            }
            86..92 => self.backup = Some(self.broadcast.disk.lock().durable.clone()),
            _ => {
                if let Some(backup) = self.backup.take() {
                    self.broadcast.kill_server();
                    self.broadcast.disk.lock().durable = backup;
                    self.broadcast.start_server().await;
                    self.restored_until_us = true_us() + 3_000_000;
                    self.happened.insert("a restore");
                }
            }
        }
    }

    fn transmit(&mut self, shared: &Shared) {
        let mut sent = Vec::new();
        let mut playout = shared.playout.lock();
        playout.heartbeat(true_us());
        while let Next::Send = playout.poll(true_us(), |packet, _| {
            sent.push((packet.slot, packet.is_final, packet.content.to_vec()));
        }) {}
        let mut on_air = (0, Arc::default());
        for (slot, is_final, datagram) in sent {
            let is_known = is_final && true_us() > self.restored_until_us;
            if on_air.0 != slot {
                on_air = (slot, Arc::new(self.on_air(slot)));
            }
            self.link.send(
                &datagram,
                &is_known.then(|| on_air.1.clone()),
                &mut self.rng,
            );
        }
    }

    fn receive(&mut self) {
        self.receiver().now += Duration::from_millis(STEP_MS);
        while let Some((number, datagram, on_air)) = self.link.next_arrival() {
            if datagram[12..16] == [0; 4] {
                self.heard.insert(number, on_air);
            }
            let receiver = self.receiver();
            receiver.core.handle_datagram(&datagram, receiver.now);
        }
        // One slice has a small roll whole. A larger one is as old as its oldest slice.
        while self.heard.len() > if self.paths < 19 { 1 } else { 60 } {
            self.heard.pop_first();
        }
        // The disk lags.
        if self.rng.bool() {
            self.receiver().work();
            self.check_written();
        }
    }

    fn check_written(&mut self) {
        for path in self.receiver().written() {
            let Ok(bytes) = fs::read(self.receiver().path(&path)) else {
                continue;
            };
            let version = version_in(&bytes).unwrap();
            assert!(
                bytes == self.published[version as usize],
                "{path} is damaged"
            );
            let before = self.placed.insert(path.clone(), version);
            if before > Some(version) {
                let on_air = self.on_air(self.current_slot());
                assert_ne!(
                    on_air.get(&path),
                    before.as_ref(),
                    "{path} went back to {version}"
                );
                self.happened.insert("a version from before a restore");
            }
        }
    }

    /// Returns the versions in the folder, and whether the receiver calls the folder complete.
    fn inspect(&mut self) -> (Versions, bool) {
        let status = self.receiver().tick();
        self.check_written();
        let mut files = self.receiver().files();
        assert!(
            files.remove("mine").is_some(),
            "a file that is not ours was deleted"
        );
        let version = |(path, bytes): (String, Vec<u8>)| (path, version_in(&bytes).unwrap());
        (
            files.into_iter().map(version).collect(),
            status.complete == Some(true),
        )
    }

    fn check_success(&mut self) {
        let (folder, is_complete) = self.inspect();
        let heard: Option<Vec<_>> = self.heard.values().cloned().collect();
        let Some(heard) = heard.filter(|_| is_complete) else {
            return;
        };
        self.happened.insert("success");
        for path in heard.last().expect("nothing was heard").keys() {
            let was_right = |on_air: &Arc<Versions>| {
                on_air
                    .get(path)
                    .is_none_or(|version| folder.get(path) == Some(version))
            };
            assert!(
                heard.iter().any(was_right),
                "success without {path}: {folder:?}"
            );
        }
    }

    /// Runs a new transmitter for so long, and acts on the world in the first part of that.
    async fn run(&mut self, acting_ms: u64, then: impl AsyncFnOnce(&mut Self, &Shared)) {
        let fill = self.rng.choice([None, None, Some(Share(700_000))]).unwrap();
        let mut follower = self.broadcast.transmitter(fill).await;
        let shared = follower.shared.clone();
        let story = async {
            for _ in 0..acting_ms / 400 {
                self.act().await;
                self.pass(400, &shared).await;
            }
            then(self, &shared).await;
        };
        tokio::select! {
            biased;
            error = follower.run() => panic!("{error}"),
            () = story => {}
        }
    }

    async fn pass(&mut self, time_ms: u64, shared: &Shared) {
        for step in 1..=time_ms / STEP_MS {
            sleep(Duration::from_millis(STEP_MS)).await;
            self.transmit(shared);
            self.receive();
            if step % 16 == 0 {
                self.check_success();
            }
        }
    }
}

async fn mirror(seed: u64) -> BTreeSet<&'static str> {
    let mut rng = Rng::with_seed(seed);
    let (signer, trusted) = (seed % 2 == 1).then(|| keys(1)).unzip();
    let mut world = World {
        broadcast: Broadcast::start(seed).await,
        link: Link::bad(&mut rng),
        receiver: Some(Receiver::trusting(trusted)),
        paths: rng.choice([1, 4, 12, 45]).unwrap(),
        rng,
        published: Vec::new(),
        backup: None,
        restored_until_us: 0,
        heard: BTreeMap::new(),
        placed: Versions::new(),
        happened: BTreeSet::new(),
    };
    world.broadcast.signer = signer;
    fs::write(world.receiver().path("mine"), "local").unwrap();
    for path in 0..world.paths {
        world.publish(path).await;
    }
    for _ in 0..2 {
        let calm_ms = world.rng.u64(..8_000);
        world
            .run(8_000, async |world, shared| {
                world.pass(calm_ms, shared).await
            })
            .await;
    }
    let settle = async |world: &mut World, shared: &Shared| {
        // The last changes take effect, and the last late packets come.
        let view = world.broadcast.service().current.view();
        let pages = world.broadcast.stored();
        let slots = pages.iter().flat_map(|page| {
            [
                page.life.file.as_ref().map(|file| file.first_slot),
                page.life.end_slot,
            ]
        });
        let last_change = slots.flatten().max().unwrap().0;
        let wait_ms = last_change.saturating_sub(view.current_slot.0) * SLOT_US / 1_000;
        world.pass(wait_ms.max(LONGEST_DELAY_MS), shared).await;
        world.link.mend();
        world
            .pass(2 * u64::from(LONGEST_WINDOW) * SLOT_US / 1_000, shared)
            .await;
    };
    world.run(8_000, settle).await;
    let on_air = world.on_air(world.current_slot());
    if on_air.is_empty() {
        world.happened.insert("an empty roll");
    }
    let status = world.receiver().tick();
    assert_eq!(world.inspect(), (on_air, true), "{status:?}");
    world.happened
}

#[test]
fn the_folder_follows_the_air_over_a_bad_link_through_restarts_and_restores() {
    run_seeds(16, 4, mirror);
}
