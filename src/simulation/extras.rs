//! A transmitter that fills idle slots, beside one that does not.

use std::collections::{BTreeSet, HashSet};

use super::air::{Broadcast, SLOT_US};
use super::*;
use crate::air::flute::FlutePacket;
use crate::air::transmit::follower::Shared;
use crate::air::transmit::playout::Next;
use crate::file::FilePath;
use crate::page::Moment;
use crate::schedule::Period;
use crate::units::Share;

#[derive(Clone, Debug, PartialEq)]
struct Sent {
    slot: u64,
    channel: u32,
    page: u64,
    name: String,
    is_extra: bool,
    is_late: bool,
    content_version: u64,
    /// For a file: the packet's number, whether it is the FDT, and its block and symbol.
    part: Option<(u32, bool, u32, u32)>,
    payload: Vec<u8>,
}

type Air = Mutex<Vec<Sent>>;

/// Stands in for the transmitter's sending thread, which needs `packet_us` for each packet.
async fn record(shared: &Shared, air: &Air, packet_us: u64) {
    loop {
        let before = air.lock().len();
        let next = shared.playout.lock().poll(true_us(), |packet, is_late| {
            let flute = FlutePacket::read(packet.content);
            assert!(
                flute
                    .as_ref()
                    .is_none_or(|it| it.is_extra() == packet.is_extra || packet.is_roll_only())
            );
            air.lock().push(Sent {
                slot: packet.slot,
                channel: packet.channel,
                page: packet.page,
                name: packet.name.into(),
                is_extra: packet.is_extra,
                is_late,
                content_version: packet.content_version,
                part: flute
                    .as_ref()
                    .map(|it| (it.sequence, it.is_fdt(), it.block, it.symbol)),
                payload: flute.map_or(packet.content, |it| it.payload).into(),
            });
        });
        match next {
            Next::Wait(time) => sleep(time.min(Duration::from_micros(SLOT_US / 5))).await,
            Next::Send => {
                let taken_us = packet_us * (air.lock().len() - before) as u64;
                sleep(Duration::from_micros(taken_us)).await;
                shared.playout.lock().output_took(taken_us);
            }
        }
    }
}

/// Records all that a new transmitter sends until `story` ends.
async fn on_air(
    world: &Broadcast,
    fill: Option<Share>,
    packet_us: u64,
    story: impl Future,
) -> Vec<Sent> {
    let mut follower = world.transmitter(fill).await;
    let (shared, air) = (follower.shared.clone(), Air::default());
    tokio::select! {
        biased;
        error = follower.run() => panic!("{error}"),
        () = record(&shared, &air, packet_us) => {}
        _ = story => {}
    }
    assert_eq!(shared.playout.lock().counts.totals.skipped_slots, 0);
    air.into_inner()
}

fn slots(count: u64) -> tokio::time::Sleep {
    sleep(Duration::from_micros(count * SLOT_US))
}

/// Puts a file on air, and returns its number of parts.
async fn publish(service: &Service, path: &str, bytes: &[u8], slots: u32, loss: &str) -> u32 {
    let asked = NewFile {
        risk: Default::default(),
        traits: Default::default(),
        path: FilePath::new(path).unwrap(),
        media_type: "a/b".into(),
        window: window(slots),
        loss: loss.parse().unwrap(),
        condition: Box::new(|_| true),
    };
    let done = upload(service, asked, bytes).await.unwrap();
    done.value.file.coding.parts
}

async fn register(service: &Service, page: NewPage) -> PageId {
    service
        .register(vec![page], Order::Given)
        .await
        .unwrap()
        .value
        .pages[0]
        .id
}

async fn change_things(service: &Service, rng: &mut fastrand::Rng) {
    for _ in 0..60 {
        let name = format!("p{}", rng.u8(..12));
        let mut page = new_page(&name, rng.u32(2..40));
        let from = service.current.view().current_slot.0 + rng.u64(..200);
        page.from = rng.bool().then_some(Moment {
            slot: Slot(from),
            slots_early: 0,
            is_relative: false,
        });
        match rng.u8(..6) {
            0 | 1 => drop(
                service
                    .apply(vec![page], Order::Given, ApplyOptions::default(), false)
                    .await,
            ),
            2 => drop(service.retire(PageId(rng.u64(1..60))).await),
            3 => drop(
                service
                    .remove_file(FilePath::new(&name).unwrap(), Box::new(|_| true))
                    .await,
            ),
            _ => {
                let bytes = vec![rng.u8(..); rng.usize(..9_000)];
                publish(
                    service,
                    &name,
                    &bytes,
                    rng.u32(40..200),
                    rng.choice(["0", "10%"]).unwrap(),
                )
                .await;
            }
        }
        slots(rng.u64(..20)).await;
    }
}

#[test]
fn extras_leave_the_schedule_as_it_is_and_keep_to_their_channel_s_share() {
    for seed in seeds(6) {
        on_paused_clock(seed, async {
            let world = Broadcast::start(seed).await;
            let mut rng = fastrand::Rng::with_seed(seed);
            let share = Share(rng.choice([1_000_000, 800_000, 300_000]).unwrap());
            let (plain, filled, ()) = tokio::join!(
                on_air(&world, None, 0, slots(1_000)),
                on_air(&world, Some(share), 0, slots(1_000)),
                change_things(world.service(), &mut rng),
            );
            let scheduled = |air: &[Sent]| -> Vec<Sent> {
                let is_compared =
                    |sent: &&Sent| !sent.is_extra && sent.slot < plain[plain.len() - 1].slot;
                air.iter().filter(is_compared).cloned().collect()
            };
            assert!(scheduled(&plain) == scheduled(&filled));
            let places: HashSet<_> = filled
                .iter()
                .map(|sent| (sent.slot, sent.channel))
                .collect();
            assert_eq!(places.len(), filled.len(), "a slot has two packets");

            let pages = world.stored();
            let extras = || filled.iter().filter(|sent| sent.is_extra && sent.page > 0);
            for sent in extras() {
                let page = &pages[sent.page as usize - 1];
                assert!(
                    page.life.end_slot.is_none_or(|end| sent.slot < end.0),
                    "{sent:?}"
                );
                let is_its_place =
                    sent.slot >= page.first_slot.0 && sent.channel == page.leaf.channel.0;
                assert!(sent.part.is_some() || is_its_place, "{sent:?}");
            }
            // Where the schedule alone takes more than the share, there are no extras.
            let mut spans: BTreeMap<_, [u64; 2]> = BTreeMap::new();
            for sent in filled.iter().filter(|sent| sent.page > 0) {
                spans.entry((sent.channel, sent.slot / 200)).or_default()
                    [usize::from(sent.is_extra)] += 1;
            }
            let allowed = u64::from(share.0) / 5_000;
            let mut extras_in_all = 0;
            for [scheduled, extras] in spans.into_values() {
                let was_crowded = scheduled + 16 > allowed;
                assert!(
                    scheduled + extras <= allowed + 16 || was_crowded && extras < allowed,
                    "{scheduled} and {extras}"
                );
                extras_in_all += extras;
            }
            assert!(extras_in_all > 20);
        });
    }
}

/// The slots that a receiver waits for all files, from this packet on. One that is coded needs any
/// K symbols.
fn wait(air: &[Sent], symbols: &BTreeMap<String, usize>, mut is_lost: impl FnMut() -> bool) -> u64 {
    let mut heard: BTreeMap<&str, (bool, BTreeSet<u32>)> = BTreeMap::new();
    let mut whole = BTreeSet::new();
    for sent in air.iter().filter(|_| !is_lost()) {
        let (has_fdt, ids) = heard.entry(&sent.name).or_default();
        match sent.part.unwrap() {
            (_, true, ..) => *has_fdt = true,
            (.., id) => drop(ids.insert(id)),
        }
        if *has_fdt && ids.len() >= symbols[&sent.name] {
            whole.insert(&sent.name);
        }
        if whole.len() == symbols.len() {
            return sent.slot + 1 - air[0].slot;
        }
    }
    u64::MAX
}

#[test]
fn a_folder_comes_in_about_the_link_s_own_time_and_through_loss() {
    for (load, loss, most) in [
        (0.02, "0", 1.1),
        (0.1, "0", 1.2),
        (0.3, "5%", 1.15),
        (0.7, "5%", 1.15),
    ] {
        on_paused_clock(1, async {
            let world = Broadcast::start(1).await;
            let mut rng = fastrand::Rng::with_seed(1);
            let symbols: BTreeMap<_, _> = (0..20)
                .map(|n| (format!("f{n}"), rng.usize(1..12)))
                .collect();
            let mut parts = 0;
            for window in [1 << 30, 0] {
                let window = window.max((f64::from(parts) / load) as u32);
                parts = 0;
                for (path, symbols) in &symbols {
                    parts += publish(
                        world.service(),
                        path,
                        &vec![0; 1_400 * symbols],
                        window,
                        loss,
                    )
                    .await;
                }
            }
            slots(100).await;
            let air = on_air(&world, Some(Share::WHOLE), 0, slots(12 * u64::from(parts))).await;
            assert!(air.iter().all(|sent| sent.channel == 1));
            let starts = ..4 * parts as usize;
            let mut waits: Vec<_> = (0..50)
                .map(|_| wait(&air[rng.usize(starts)..], &symbols, || false))
                .collect();
            waits.sort_unstable();
            assert!(
                waits[25] as f64 <= most * f64::from(parts),
                "{load}: {waits:?} for {parts}"
            );
            // All of this air lasts under a quarter of the window.
            for _ in (0..1_000).filter(|_| load == 0.02) {
                assert!(wait(&air[rng.usize(starts)..], &symbols, || rng.u8(..100) < 5) < u64::MAX);
            }
        });
    }
}

#[test]
fn what_is_new_goes_first_and_the_rest_in_proportion() {
    on_paused_clock(1, async {
        let world = Broadcast::start(1).await;
        let service = world.service();
        register(service, new_page("half", 2)).await;
        register(service, new_page("often", 64)).await;
        let rare = register(service, new_page("rare", 512)).await;
        publish(service, "old", &[0; 4_200], 512, "0").await;
        let mut changed_in = 0;
        let story = async {
            slots(6_000).await;
            publish(service, "large", &[0; 16_000], 4_096, "0").await;
            publish(service, "small", &[0; 100], 4_096, "0").await;
            service
                .put_content(rare, Content::default(), Box::new(|_| true))
                .await
                .unwrap();
            changed_in = service.current.view().current_slot.0;
            slots(100).await;
        };
        let air = on_air(&world, Some(Share::WHOLE), 0, story).await;
        let extras = || air.iter().filter(|sent| sent.is_extra);
        let count = |name: &str| {
            extras()
                .filter(|sent| sent.name == name && sent.slot < changed_in)
                .count()
        };
        // The file was new at the start, and so went once through out of turn.
        for (name, share, first) in [("half", 256, 0), ("often", 8, 0), ("old", 4, 4)] {
            let (found, rare) = (count(name) - first, count("rare"));
            assert!(
                (found / share).abs_diff(rare) <= 1,
                "{name}: {found}, {rare}"
            );
        }
        let mut after = extras()
            .filter(|sent| sent.slot > changed_in + 1)
            .map(|sent| sent.name.as_str());
        let order: Vec<_> = after.by_ref().take_while(|name| *name != "half").collect();
        let wanted = [&["rare", "small", "small"][..], &["large"; 13]].concat();
        assert!(order.starts_with(&wanted), "{order:?}");
        assert!(extras().any(|sent| sent.content_version == 1 && sent.slot <= changed_in + 3));
    });
}

#[test]
fn a_transmitter_that_cannot_keep_up_drops_extras_and_is_never_late() {
    on_paused_clock(1, async {
        let world = Broadcast::start(1).await;
        // 60 channels are half full, and there is time for 50 packets in a slot.
        for page in 0..120 {
            register(world.service(), new_page(&format!("a{page}"), 2)).await;
        }
        for id in (0..60).map(|channel| 1 + 2 * channel + channel % 2) {
            world.service().retire(PageId(id)).await.unwrap();
        }
        slots(100).await;
        let air = on_air(&world, Some(Share::WHOLE), SLOT_US / 50, slots(600)).await;
        let settled: Vec<_> = air
            .iter()
            .filter(|sent| sent.slot > air[0].slot + 100)
            .collect();
        let extras = settled.iter().filter(|sent| sent.is_extra).count();
        assert!(settled.iter().all(|sent| !sent.is_late));
        assert!(
            (500..settled.len() / 2).contains(&extras),
            "{extras} of {}",
            settled.len()
        );
    });
}

#[test]
fn no_version_starts_before_the_one_that_it_follows() {
    on_paused_clock(1, async {
        let world = Broadcast::start(1).await;
        let (service, path) = (world.service(), FilePath::new("a").unwrap());
        for is_removed in [false, true] {
            // The larger file takes longer to fetch, and extras send it before its first slot.
            publish(service, "a", &[0; 40_000], 512, "0").await;
            let large = service.file(&path).unwrap();
            if is_removed {
                service
                    .remove_file(path.clone(), Box::new(|_| true))
                    .await
                    .unwrap();
            }
            publish(service, "a", b"small", 512, "0").await;
            assert_eq!(service.file(&path).unwrap().first_slot, large.first_slot);
            slots(100).await;
        }
    });
}

/// Keeps changing the windows, rules and contents of a few pages.
async fn change_rules(service: &Service, rng: &mut fastrand::Rng) {
    for _ in 0..80 {
        let window = rng.u32(8..40);
        let mut page = new_page(&format!("p{}", rng.u8(..4)), window);
        page.rules.min_period = Period::new(rng.choice([0, window / 2, window]).unwrap());
        let name = page.name.clone();
        let applied = service.apply(vec![page], Order::Given, ApplyOptions::default(), false);
        applied.await.unwrap();
        slots(rng.u64(..30)).await;
        let id = service
            .current
            .view()
            .state
            .page_named(name.as_str())
            .unwrap()
            .id;
        let content = Content {
            bytes: vec![rng.u8(..)],
            ..Content::default()
        };
        let put = service.put_content(id, content, Box::new(|_| true));
        put.await.unwrap();
    }
}

#[test]
fn extras_never_break_a_min_period() {
    for seed in seeds(6) {
        on_paused_clock(seed, async {
            let world = Broadcast::start(seed).await;
            let mut rng = fastrand::Rng::with_seed(seed);
            let story = change_rules(world.service(), &mut rng);
            let air = on_air(&world, Some(Share::WHOLE), 0, story).await;
            let pages = world.stored();
            let mut last_by_name = BTreeMap::new();
            let mut gaps_checked = 0;
            for sent in air.iter().filter(|sent| sent.page > 0) {
                let min_period = pages[sent.page as usize - 1].rules().min_period;
                assert!(!sent.is_extra || min_period.is_none(), "{sent:?}");
                let Some(last) = last_by_name.insert(&sent.name, sent) else {
                    continue;
                };
                // A handover has one gap: no extra of the old page follows its successor's start.
                assert!(last.page <= sent.page, "{last:?} {sent:?}");
                if let Some(min_period) = min_period.filter(|_| last.page == sent.page) {
                    assert!(sent.slot - last.slot >= min_period.get().into(), "{sent:?}");
                    gaps_checked += 1;
                }
            }
            assert!(gaps_checked > 20);
            assert!(air.iter().filter(|sent| sent.is_extra).count() > 100);
        });
    }
}
