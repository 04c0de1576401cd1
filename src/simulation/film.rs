//! A film of two hours, with its real windows, strands and playback. Packets are counted and not
//! sent, so that hundreds of viewings take seconds. `FILM_RATE` sets the film's rate in bits a
//! second, and each seed is a viewing.

use std::collections::HashMap;
use std::time::Duration;

use fastrand::Rng;

use super::seeds;
use crate::air::receive::playback::{FileAvailability, Playback, PlaybackStep};
use crate::file::fit::{self, UnplacedFile};
use crate::file::playlist::{Playlist, Segment};
use crate::file::tests::{seated, trial};
use crate::file::{Coding, File, FilePath, Part, Risk, slot_at_rate};
use crate::plan::files::FileSet;
use crate::publish::film::Film;
use crate::schedule::{Policy, Window};
use crate::units::{Loss, Micros, SlotDuration};

const WAIT: Micros = Micros(30_000_000);

struct OnAir {
    playlist: FilePath,
    segments: Vec<Segment>,
    files: Vec<File>,
    slot: SlotDuration,
    /// The link's rate against the least that any broadcast needs.
    over_limit: f64,
}

/// Schedules a two-hour film on one channel, at the lowest rate that `plan` finds.
fn broadcast(film_bps: u64, loss: Loss, risk_of: fn(&Film) -> Risk) -> OnAir {
    let mut rng = Rng::with_seed(film_bps);
    let (mut list, mut sizes) = (Playlist::default(), vec![110_000]);
    while list.length.as_secs() < 7_200 {
        let path = FilePath::new(&format!("film{}.ts", sizes.len())).unwrap();
        list.segments.push(Segment {
            path,
            at: list.length,
        });
        let length_ms = rng.u64(1_000..3_000);
        list.length += Duration::from_millis(length_ms);
        sizes.push(film_bps * length_ms / 8_000 * rng.u64(80..=120) / 100);
    }
    let playlist = FilePath::new("film.m3u8").unwrap();
    let film = Film::new(playlist.clone(), list.clone());
    let files = film.windows(WAIT).zip(sizes);
    let coded =
        |((path, window), size)| (Coding::new(path, size, 1_400, loss, risk_of(&film)), window);
    let set = FileSet {
        files: files.map(coded).collect(),
        part_size: 1_400,
        policy: Policy::Dynamic,
    };
    let rate = set.lowest_rate(1).unwrap();
    let mut trial = trial("dynamic", 1);
    trial.slot = slot_at_rate(rate, 1_400).unwrap();
    let unplaced = |(coding, window): &(Coding, Micros)| UnplacedFile {
        coding: *coding,
        window: Window::new((window.0 / trial.slot.micros()) as u32).unwrap(),
        old: None,
    };
    let unplaced_files: Vec<UnplacedFile> = set.files.iter().map(unplaced).collect();
    let paths: Vec<_> = film.windows(WAIT).map(|(path, _)| path).collect();
    let seat = |index: usize| File {
        path: paths[index].clone(),
        ..seated(&mut trial, &unplaced_files[index]).unwrap()
    };
    OnAir {
        playlist,
        segments: list.segments,
        files: fit::order(&unplaced_files).into_iter().map(seat).collect(),
        slot: trial.slot,
        over_limit: rate.0 as f64 / film_bps as f64 / film.limit(WAIT),
    }
}

/// The slot in which a receiver that tunes in at slot `from` gets the last packet that it needs of
/// the file.
fn last_needed(file: &File, from: u64, loss: f64, rng: &mut Rng) -> u64 {
    let leaves: Vec<_> = file
        .strands
        .iter()
        .map(|it| (u64::from(it.leaf.period.get()), u64::from(it.leaf.offset)))
        .collect();
    let sent_before = |slot: u64| -> u64 {
        leaves
            .iter()
            .map(|(period, offset)| slot.saturating_sub(*offset).div_ceil(*period))
            .sum()
    };
    let mut lacking = file.coding.blocks().symbols;
    while loss > 0.0 && rng.f64() < 0.01 {
        lacking += 1;
    }
    let (mut number, mut has_fdt) = (sent_before(from), false);
    while lacking > 0 || !has_fdt {
        match file.coding.part(number) {
            _ if rng.f64() < loss => {}
            Part::Fdt(_) => has_fdt = true,
            Part::Symbol { .. } => lacking = lacking.saturating_sub(1),
        }
        number += 1;
    }
    let (mut early, mut enough) = (from, from + 16 * u64::from(file.window.get()));
    while early + 1 < enough {
        let middle = early.midpoint(enough);
        *(if sent_before(middle) >= number {
            &mut enough
        } else {
            &mut early
        }) = middle;
    }
    early
}

/// Simulates one viewing. Returns when the film started, and whether it stalled.
fn view(air: &OnAir, loss: Loss, seed: u64) -> (Duration, bool) {
    let mut rng = Rng::with_seed(seed);
    let from = rng.u64(..1 << 40);
    let time = |slots: u64| Duration::from(air.slot.times(slots));
    let mut arrivals = HashMap::new();
    for file in &air.files {
        // The link and the disk take up to 200 ms more.
        let arrival = time(last_needed(file, from, loss.share(), &mut rng) - from)
            + Duration::from_millis(rng.u64(..200));
        arrivals.insert(&file.path, (arrival, time(file.window.get().into())));
    }
    let mut playback = Playback::new(air.playlist.clone(), air.segments.clone());
    let (mut now, mut start) = (arrivals[&air.playlist].0, None);
    loop {
        let look = |path: &FilePath| {
            let (arrival, window) = arrivals[path];
            let is_in_place = arrival <= now;
            FileAvailability {
                is_in_place,
                since: Duration::ZERO,
                window: is_in_place.then_some(window),
            }
        };
        match playback.poll(now, look) {
            PlaybackStep::Give { index, .. } => {
                assert!(now <= *start.get_or_insert(now) + air.segments[index].at + time(1))
            }
            PlaybackStep::Wait(until) if start.is_none() => now = until.unwrap(),
            PlaybackStep::Wait(until) => {
                now = until
                    .unwrap()
                    .min(arrivals[&air.segments[playback.next].path].0)
            }
            PlaybackStep::Late { .. } => return (start.unwrap_or(now), true),
            PlaybackStep::End => return (start.unwrap(), false),
        }
    }
}

fn film_bps(usual: u64) -> u64 {
    std::env::var("FILM_RATE").map_or(usual, |rate| rate.parse().unwrap())
}

#[test]
fn a_film_starts_after_its_wait_and_never_stalls() {
    let air = broadcast(film_bps(64_000), Loss::NONE, Film::risk);
    println!("{:.3} times the limit", air.over_limit);
    for seed in seeds(200) {
        let (start, has_stalled) = view(&air, Loss::NONE, seed);
        assert!(
            !has_stalled && start.abs_diff(WAIT.into()).as_millis() <= 200,
            "seed {seed}: {start:?}"
        );
    }
}

#[test]
fn a_film_s_rate_is_close_to_the_limit() {
    let over_limit = broadcast(2_000_000, Loss::NONE, Film::risk).over_limit;
    assert!((1.0..1.1).contains(&over_limit), "{over_limit}");
}

#[test]
fn a_film_s_margin_keeps_stalls_rare_where_that_of_single_files_would_not() {
    let loss = "5%".parse().unwrap();
    let stalls = |risk_of, viewings: std::ops::Range<u64>| {
        let air = broadcast(film_bps(64_000), loss, risk_of);
        let stalled = viewings
            .clone()
            .filter(|seed| view(&air, loss, *seed).1)
            .count();
        println!(
            "{stalled} of {viewings:?} stalled, at {:.3} times the limit",
            air.over_limit
        );
        stalled as f64 / viewings.count() as f64
    };
    assert!(stalls(Film::risk, seeds(120)) < 0.01);
    assert!(stalls(|_| Risk::default(), seeds(20)) > 0.1);
}
