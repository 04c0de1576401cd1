//! Two real services feed one receiver, which is killed between any two steps. A server may be down
//! or get a new database. With `--trust`, an attacker may also jam, replay, forge and cut slices
//! out.

use fastrand::Rng;

use super::air::{Broadcast, SLOT_US};
use super::disk::FIRST_UNIX_US;
use super::knowledge::{Knowledge, Truth};
use super::link::Link;
use super::mirror::{Versions, publish_version, version_in, version_of};
use super::*;
use crate::air::flute::{FlutePacket, ObjectId};
use crate::air::receive::tests::Receiver;
use crate::air::receive::{FileEvent, News};
use crate::air::signing::tests::keys;
use crate::air::transmit::follower::Shared;
use crate::air::transmit::playout::Next;
use crate::units::Share;

const STEP_MS: u64 = 50;
/// The length of an FDT packet's EXT_FDT and EXT_FTI headers, which come before the roll's slice.
const PLAIN_EXTENSION_BYTES: usize = 20;

/// A service with its transmitter. Its files and pages have names that start with `prefix`.
struct Sender {
    broadcast: Broadcast,
    transmitter: Arc<Shared>,
    following: JoinHandle<anyhow::Error>,
    prefix: usize,
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.following.abort();
    }
}

#[derive(Default)]
struct Attacker {
    /// Every datagram that was ever sent.
    recording: Vec<Vec<u8>>,
    replays_until_us: u64,
    forges_until_us: u64,
    cuts_until_us: u64,
    /// From this time, one FDT passes although the link is jammed.
    lets_one_pass_at_us: Option<u64>,
}

struct World {
    rng: Rng,
    started_us: u64,
    senders: Vec<Sender>,
    paths: u32,
    link: Link<()>,
    attacker: Attacker,
    receiver: Option<Receiver>,
    knowledge: Knowledge,
    /// The bytes of every version of a file, by the version's number.
    published: Vec<Vec<u8>>,
    /// When each page leaves the air, by the number that the page has as its content.
    page_ends_ms: BTreeMap<u64, u64>,
    folder: Versions,
    /// The changes of the folder whose commands have not run, each with whether it is a removal.
    owed_commands: BTreeSet<(String, bool)>,
    printed: BTreeSet<u64>,
    happened: BTreeSet<&'static str>,
}

impl World {
    fn now_ms(&self) -> u64 {
        (FIRST_UNIX_US.cast_unsigned() + true_us() - self.started_us) / 1_000
    }

    async fn add_sender(&mut self, prefix: usize) {
        let wall_us = true_us() - self.started_us;
        let mut broadcast = Broadcast::start_later(self.rng.u64(..), wall_us).await;
        broadcast.signer = self.knowledge.is_trusting.then(|| keys(1).0);
        let fill = (prefix > 0 && self.rng.bool()).then_some(Share(700_000));
        let mut follower = broadcast.transmitter(fill).await;
        self.senders.push(Sender {
            broadcast,
            transmitter: follower.shared.clone(),
            following: tokio::spawn(async move { follower.run().await }),
            prefix,
        });
        let which = self.senders.len() - 1;
        self.change_page(which, 0).await;
        for path in 0..self.paths {
            self.publish(which, path).await;
        }
    }

    async fn publish(&mut self, which: usize, path: u32) {
        let sender = &self.senders[which];
        let (path, version) = (
            format!("s{}/f{path}", sender.prefix),
            self.published.len() as u64,
        );
        let bytes =
            publish_version(sender.broadcast.service(), &path, version, &mut self.rng).await;
        self.published.push(bytes);
        self.read_truths(which);
    }

    /// Retires the page of this name if there is one, and else registers it. Page 0 always stays.
    async fn change_page(&mut self, which: usize, name: u32) {
        let sender = &self.senders[which];
        let (service, number) = (sender.broadcast.service(), self.page_ends_ms.len() as u64);
        let mut page = new_page(&format!("s{}/p{name}", sender.prefix), 20);
        let known = service
            .current
            .view()
            .state
            .page_named(page.name.as_str())
            .map(|it| it.id);
        if let Some(id) = known {
            service.retire(id).await.unwrap();
        } else {
            let bytes = number.to_string().into_bytes();
            page.content = Some(Arc::new(Content {
                bytes,
                ..Content::default()
            }));
            service.register(vec![page], Order::Given).await.unwrap();
        }
        self.read_truths(which);
    }

    /// Copies from a service's database when each of its files and pages leaves the air.
    fn read_truths(&mut self, which: usize) {
        let image = self.senders[which].broadcast.disk.lock().durable.clone();
        let head = image.head.unwrap();
        let unix_ms = |slot: Slot| (head.epoch_us.cast_unsigned() + slot.0 * SLOT_US) / 1_000;
        for page in image.rows.values().map(|row| &row.page) {
            let end_ms = page.life.end_slot.map_or(u64::MAX, unix_ms);
            let Some(file) = &page.life.file else {
                let number = str::from_utf8(&image.contents[&page.id].bytes).unwrap();
                self.page_ends_ms.insert(number.parse().unwrap(), end_ms);
                continue;
            };
            let truth = Truth {
                path: file.path.clone(),
                broadcast: head.broadcast.unwrap(),
                object: ObjectId {
                    tsi: file.id,
                    toi: file.toi().into(),
                },
                end_ms,
            };
            self.knowledge.truths.insert(version_of(file), truth);
        }
    }

    /// Gives the first service a new database, with the same paths.
    async fn replace_database(&mut self) {
        let which = self.senders.iter().position(|it| it.prefix == 0).unwrap();
        let mut old = self.senders.remove(which);
        let image = old.broadcast.disk.lock().durable.clone();
        let (id, now_ms) = (image.head.unwrap().broadcast.unwrap(), self.now_ms());
        for truth in self
            .knowledge
            .truths
            .values_mut()
            .filter(|it| it.broadcast == id)
        {
            truth.end_ms = truth.end_ms.min(now_ms);
        }
        for content in image.contents.values() {
            let number = str::from_utf8(&content.bytes).unwrap().parse().unwrap();
            self.page_ends_ms
                .entry(number)
                .and_modify(|end| *end = now_ms.min(*end));
        }
        self.knowledge.replaced.insert(id, now_ms);
        if old.broadcast.is_up() {
            old.broadcast.kill_server();
        }
        drop(old);
        self.add_sender(0).await;
        self.happened.insert("a new database");
    }

    async fn act(&mut self) {
        let (which, path) = (
            self.rng.usize(..self.senders.len()),
            self.rng.u32(..self.paths),
        );
        let until_us = true_us() + self.rng.u64(..12_000_000);
        let broadcast = &mut self.senders[which].broadcast;
        match self
            .rng
            .u8(..if self.knowledge.has_attacker { 100 } else { 82 })
        {
            0..6 if !broadcast.is_up() => broadcast.start_server().await,
            0..56 if !broadcast.is_up() => {}
            0..3 => {
                // Let the transmitter catch up first, so that the database shows what is on air.
                self.pass(1_000).await;
                self.senders[which].broadcast.kill_server();
            }
            3..34 => self.publish(which, path).await,
            34..46 => {
                let service = broadcast.service();
                let on_air = service.current.view().state.files.clone();
                if let Some(path) = self.rng.choice(on_air.keys()) {
                    service
                        .remove_file(path.clone(), Box::new(|_| true))
                        .await
                        .unwrap();
                }
                self.read_truths(which);
            }
            46..56 => self.change_page(which, 1 + path % 3).await,
            56..58 => self.replace_database().await,
            58..74 => Receiver::kill_after(Some(self.rng.u32(..12))),
            74..77 => self.restart(),
            77..82 => self.link.dead_until_us = until_us,
            82..88 => self.attacker.replays_until_us = until_us,
            88..91 => self.attacker.forges_until_us = until_us,
            91..94 => self.attacker.cuts_until_us = until_us,
            _ => {
                // A long outage, then one live packet, and then recordings.
                let pass_at_us = until_us + 10_000_000;
                self.attacker.lets_one_pass_at_us = Some(pass_at_us);
                self.link.dead_until_us = pass_at_us + 8_000_000;
            }
        }
    }

    fn transmit(&mut self) {
        let mut sent = Vec::new();
        for sender in &self.senders {
            let mut playout = sender.transmitter.playout.lock();
            playout.heartbeat(true_us());
            while let Next::Send = playout.poll(true_us(), |packet, _| {
                let mut datagram = Vec::new();
                packet.write_datagram(&mut datagram).unwrap();
                sent.push(datagram);
            }) {}
        }
        for mut datagram in sent {
            if self.knowledge.has_attacker {
                self.attacker.recording.push(datagram.clone());
            }
            if FlutePacket::read(&datagram).is_some_and(|packet| packet.is_fdt()) {
                if self
                    .attacker
                    .lets_one_pass_at_us
                    .take_if(|at| *at <= true_us())
                    .is_some()
                {
                    self.deliver(&datagram, true);
                    self.attacker.replays_until_us = self.link.dead_until_us;
                    self.happened.insert("one live packet after an outage");
                } else if true_us() < self.attacker.cuts_until_us {
                    cut_slice(&mut datagram);
                }
            }
            self.link.send(&datagram, &(), &mut self.rng);
        }
    }

    /// Replays a stretch of the recording, or sends it with a few bytes changed.
    fn attack(&mut self) {
        let [replays, forges] = [
            self.attacker.replays_until_us,
            self.attacker.forges_until_us,
        ]
        .map(|until_us| true_us() < until_us && self.rng.u8(..8) == 0);
        if !replays && !forges {
            return;
        }
        let recording = &self.attacker.recording;
        let start = self.rng.usize(..=recording.len());
        let length = self.rng.usize(..8 * self.paths as usize + 30);
        let stretch: Vec<_> = recording[start..].iter().take(length).cloned().collect();
        let cuts = self.rng.bool();
        for mut datagram in stretch {
            if cuts {
                cut_slice(&mut datagram);
            }
            let is_fdt = FlutePacket::read(&datagram).map(|packet| packet.is_fdt());
            if forges {
                // The change breaks an FDT's or a page's signature, or makes a stray or a false
                // symbol.
                let (tsi, toi, last) = (8, 13, datagram.len() - 1);
                let place = match is_fdt {
                    Some(true) => tsi,
                    Some(false) if self.rng.bool() => toi,
                    _ => last,
                };
                datagram[place] ^= self.rng.u8(1..);
            }
            // Even a forged FDT has a genuine slice.
            self.deliver(&datagram, !forges || is_fdt == Some(true));
        }
    }

    fn deliver(&mut self, datagram: &[u8], is_genuine: bool) {
        if self.step(|receiver| receiver.core.handle_datagram(datagram, receiver.now)) && is_genuine
        {
            self.knowledge.deliver(datagram, self.now_ms());
        }
        self.print_pages();
    }

    /// Returns false if the receiver was killed in the step. It is then started again.
    fn step(&mut self, step: impl FnOnce(&mut Receiver)) -> bool {
        let is_alive = self.receiver.as_mut().unwrap().survives(step);
        if !is_alive {
            self.happened.insert("a kill");
            self.restart();
        }
        is_alive
    }

    fn restart(&mut self) {
        Receiver::kill_after(None);
        self.receiver = self.receiver.take().map(|it| it.restart(|_| {}));
        self.knowledge.restart();
    }

    fn print_pages(&mut self) {
        let news = &mut self.receiver.as_mut().unwrap().core.news;
        if let Some(News::Page(page, receipt)) = news.pop_if(|it| matches!(it, News::Page(..))) {
            let number = page.text.unwrap().parse().unwrap();
            self.knowledge.check_page(self.page_ends_ms[&number]);
            // Now and then the reader of the pipe has died.
            if self.rng.u8(..30) == 0 && self.knowledge.is_trusting && self.link.dead_until_us > 0 {
                return self.restart();
            }
            self.printed.insert(number);
            self.step(|_| receipt.confirm());
        }
    }

    /// Lets the disk and the commands catch up, and checks what the disk did.
    fn work(&mut self) {
        let has_jobs = !self.receiver.as_ref().unwrap().core.jobs.is_empty();
        self.step(Receiver::work);
        let mut folder = self.folder.clone();
        if has_jobs {
            let mut files = self.receiver.as_ref().unwrap().files();
            files.retain(|path, _| !path.starts_with(".lacecast-draft"));
            let version = |(path, bytes): (String, Vec<u8>)| {
                let version = version_in(&bytes).unwrap();
                assert!(
                    bytes == self.published[version as usize],
                    "{path} is damaged"
                );
                (path, version)
            };
            folder = files.into_iter().map(version).collect();
        }
        self.knowledge
            .check_turn(&self.folder, &folder, self.now_ms());
        for path in self.folder.keys().chain(folder.keys()) {
            if self.folder.get(path) != folder.get(path) {
                self.owed_commands
                    .insert((path.clone(), !folder.contains_key(path)));
            }
        }
        self.folder = folder;
        for news in std::mem::take(&mut self.receiver.as_mut().unwrap().core.news) {
            if let News::Command(command) = news {
                let is_removal = command.event == FileEvent::Removed;
                self.owed_commands
                    .remove(&(command.path.to_string(), is_removal));
                if !self.step(|_| command.receipt.confirm()) {
                    return;
                }
            }
        }
    }

    async fn pass(&mut self, time_ms: u64) {
        for _ in 0..time_ms / STEP_MS {
            sleep(Duration::from_millis(STEP_MS)).await;
            let receiver = self.receiver.as_mut().unwrap();
            receiver.now += Duration::from_millis(STEP_MS);
            if receiver.now.as_millis().is_multiple_of(1_000) {
                self.step(|receiver| {
                    receiver.core.tick(receiver.now);
                    receiver.core.save();
                });
            }
            self.transmit();
            while let Some((_, datagram, ())) = self.link.next_arrival() {
                self.deliver(&datagram, true);
            }
            self.attack();
            if self.rng.bool() {
                self.work();
            }
            if self.is_complete() {
                self.knowledge.check_success(&self.folder, self.now_ms());
                self.happened.insert("success");
            }
        }
    }

    fn is_complete(&self) -> bool {
        self.receiver.as_ref().unwrap().core.status().complete == Some(true)
    }

    /// Checks that, after a time with no faults, the receiver has all that is on air. Any other
    /// file in its folder must be from a database that was replaced.
    fn check_end(&mut self) {
        let (truths, now_ms) = (&self.knowledge.truths, self.now_ms());
        for (version, truth) in truths.iter().filter(|(_, it)| now_ms < it.end_ms) {
            let has = self.folder.get(truth.path.as_str());
            assert_eq!(has, Some(version), "7: {} never came", truth.path);
        }
        for (path, truth) in self
            .folder
            .iter()
            .map(|(path, version)| (path, &truths[version]))
        {
            let may_stay = self.knowledge.replaced.contains_key(&truth.broadcast);
            assert!(
                now_ms < truth.end_ms || may_stay,
                "7: {path} was never deleted"
            );
        }
        assert!(self.is_complete(), "7: there was no success in the end");
        assert_eq!(
            self.owed_commands,
            BTreeSet::new(),
            "7: a command never ran"
        );
        // The pages of a service whose server is down go stale beside those of another.
        if self.senders.iter().all(|it| it.broadcast.is_up()) {
            for (number, _) in self
                .page_ends_ms
                .iter()
                .filter(|(_, end_ms)| now_ms < **end_ms)
            {
                assert!(
                    self.printed.contains(number),
                    "7: page {number} was never printed"
                );
            }
        } else {
            self.happened.insert("a server that stayed down");
        }
    }
}

/// Removes the roll's slice from an FDT packet, and leaves any other datagram alone.
fn cut_slice(datagram: &mut Vec<u8>) {
    if let Some(mut fdt) = FlutePacket::read(datagram).filter(FlutePacket::is_fdt) {
        let mut cut = Vec::new();
        fdt.extensions = &fdt.extensions[..PLAIN_EXTENSION_BYTES];
        fdt.write(&mut cut);
        *datagram = cut;
    }
}

async fn hostile(seed: u64) -> BTreeSet<&'static str> {
    let mut rng = Rng::with_seed(seed);
    let mut knowledge = Knowledge::default();
    (knowledge.is_trusting, knowledge.has_attacker) = (!seed.is_multiple_of(4), seed % 4 > 1);
    let key = knowledge.is_trusting.then(|| keys(1).1);
    let mut world = World {
        started_us: true_us(),
        senders: Vec::new(),
        paths: rng.choice([1, 2, 5, 25]).unwrap(),
        link: Link::bad(&mut rng),
        rng,
        attacker: Attacker::default(),
        receiver: Some(Receiver::trusting(key).running_commands()),
        knowledge,
        published: Vec::new(),
        page_ends_ms: BTreeMap::new(),
        folder: Versions::new(),
        owed_commands: BTreeSet::new(),
        printed: BTreeSet::new(),
        happened: BTreeSet::new(),
    };
    for prefix in 0..1 + usize::from(world.rng.u8(..4) > 0) {
        world.add_sender(prefix).await;
    }
    for _ in 0..70 {
        world.act().await;
        let pause_ms = world.rng.choice([100, 400, 2_000]).unwrap();
        world.pass(pause_ms).await;
    }
    // The last changes take effect, and the last late packets come.
    world.pass(7_000).await;
    Receiver::kill_after(None);
    world.attacker = Attacker::default();
    world.link.mend();
    world.pass(20_000).await;
    world.work();
    world.check_end();
    world.happened
}

#[test]
fn success_is_true_and_nothing_old_is_acted_on_in_a_hostile_world() {
    run_seeds(12, 5, hostile);
}
