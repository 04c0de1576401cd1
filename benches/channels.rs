//! How many channels each policy takes: `cargo bench --bench channels`.
//!
//! Everything is seeded, so the tables are the same on every machine. `LACECAST_CASES` may name a
//! `cases.csv` of `file,slot_duration,...` rows, with page files of `name,period_ms` rows beside
//! it.

use std::error::Error;
use std::fs;
use std::path::Path;

use fastrand::Rng;
use lacecast::schedule::{Order, PageId, Policy, Rules, Schedule, Window, verify};

const FAMILIES: [&str; 4] = ["uniform", "log-uniform", "round numbers", "harmonic"];
const LOADS: [u32; 5] = [2, 5, 20, 100, 400];
const SEEDS: u64 = 3;

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(path) = std::env::var_os("LACECAST_CASES") {
        cases(Path::new(&path))?;
    }
    families();
    harmonic();
    churn();
    Ok(())
}

fn window(slots: u32) -> Window {
    Window::new(slots).expect("the families have no window of 0")
}

/// A verified schedule of the pages.
fn schedule(policy: Policy, order: Order, pages: &[(Window, Rules)]) -> Schedule {
    let mut schedule = Schedule::new(policy);
    let leaves = schedule
        .place_all_with_rules(PageId(0), pages, order)
        .expect("there is no channel limit");
    let placed = || pages.iter().zip(&leaves);
    assert!(placed().all(|((_, rules), leaf)| rules.allows(*leaf)));
    let seats = (0..).zip(placed());
    verify(seats.map(|(id, ((window, _), leaf))| (PageId(id), *window, *leaf))).expect("a fault");
    schedule
}

/// H, and the channels of `dynamic`, `tight` and `offline`.
fn compare(windows: &[Window]) -> [u32; 4] {
    compare_with(windows, |_| Rules::NONE)
}

/// The figures of `compare`, for pages with the rules that `rules` gives for their windows.
fn compare_with(windows: &[Window], rules: fn(Window) -> Rules) -> [u32; 4] {
    let pages: Vec<_> = windows.iter().map(|it| (*it, rules(*it))).collect();
    let dynamic = schedule(Policy::Dynamic, Order::Given, &pages);
    let [tight, offline] =
        [Order::Given, Order::Best].map(|order| schedule(Policy::Tight, order, &pages).channels());
    [dynamic.min_channels(), dynamic.channels(), tight, offline]
}

fn header(columns: &[&str]) {
    println!(
        "\n| {} |\n|{}",
        columns.join(" | "),
        " --- |".repeat(columns.len())
    );
}

/// Prints the sums of the rows that `compare` gave.
fn total(label: &str, rows: &[[u32; 4]]) {
    let [h, dynamic, tight, offline] =
        [0, 1, 2, 3].map(|column| rows.iter().map(|row| row[column]).sum::<u32>());
    println!("| {label} | {h} | {dynamic} | {tight} | {offline} |");
}

fn cases(path: &Path) -> Result<(), Box<dyn Error>> {
    let read = |path: &Path| {
        fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))
    };
    header(&["file", "slot", "H", "dynamic", "tight", "offline"]);
    let (mut rows, mut exact_rows) = (Vec::new(), Vec::new());
    for case in read(path)?.lines().skip(1) {
        let [file, slot, ..] = case.split(',').collect::<Vec<_>>()[..] else {
            return Err(format!("case {case:?} does not start with file,slot_duration").into());
        };
        let slot_us: u64 = slot
            .strip_suffix("us")
            .ok_or("give slot durations as in 500us")?
            .parse()?;
        let mut windows = Vec::new();
        for page in read(&path.with_file_name(file))?.lines().skip(1) {
            let period_ms: f64 = page.rsplit(',').next().unwrap_or(page).parse()?;
            let slots = ((period_ms * 1000.0).round() as u64)
                .checked_div(slot_us)
                .ok_or("a slot cannot last 0us")?;
            windows.push(
                Window::new(slots.try_into()?)
                    .ok_or_else(|| format!("{page:?} is shorter than {slot}"))?,
            );
        }
        rows.push(compare(&windows));
        exact_rows.push(compare_with(&windows, |window| {
            Rules::NONE.with_min_period(window.into())
        }));
        total(&format!("{file} | {slot}"), &rows[rows.len() - 1..]);
    }
    total("all | ", &rows);
    total("all, with exact periods | ", &exact_rows);
    Ok(())
}

/// The nth window of a family that is to reach this load.
fn draw(family: &str, load: u32, nth: u32, rng: &mut Rng) -> Window {
    const ROUND: [u32; 16] = [
        5, 10, 15, 20, 25, 30, 50, 60, 100, 120, 200, 250, 300, 500, 600, 1000,
    ];
    window(match family {
        "uniform" => rng.u32(2..=500),
        // Density 1/w on 4..4096 by rejection, as `powf` differs between platforms.
        "log-uniform" => loop {
            let octave = 4 << rng.u32(..10);
            let slots = rng.u32(octave..2 * octave);
            if rng.u32(..slots) < octave {
                break slots;
            }
        },
        "round numbers" => ROUND[rng.usize(..ROUND.len())],
        // 2, 3, 4, ..., each as many times as keeps the longest in the hundreds.
        _ => 2 + nth / load.div_ceil(5),
    })
}

fn families() {
    header(&["family", "order", "H", "dynamic", "tight", "offline"]);
    for family in FAMILIES {
        let mut rows = [const { Vec::new() }; 3];
        for (load, seed) in LOADS
            .into_iter()
            .flat_map(|load| (0..SEEDS).map(move |seed| (load, seed)))
        {
            let mut rng = Rng::with_seed(seed);
            let mut windows = Vec::new();
            let mut missing = f64::from(load) - rng.f64();
            while missing > 0.0 {
                let window = draw(family, load, windows.len() as u32, &mut rng);
                missing -= 1.0 / f64::from(window.get());
                windows.push(window);
            }
            windows.sort_unstable();
            rows[0].push(compare(&windows));
            windows.reverse();
            rows[1].push(compare(&windows));
            rng.shuffle(&mut windows);
            rows[2].push(compare(&windows));
        }
        for (order, rows) in ["rising", "falling", "shuffled"].into_iter().zip(&rows) {
            total(&format!("{family} | {order}"), rows);
        }
        total(&format!("{family} | all"), &rows.concat());
    }
}

/// Bisects for an n such that windows 1..n fit and 1..n+1 do not.
fn harmonic() {
    header(&["channels", "offline fits 1..n", "bandwidth allows"]);
    for (channels, allowed) in (3..).zip([10, 30, 82, 226, 615, 1673, 4549, 12366]) {
        let mut fits = allowed / 2;
        let mut fails = allowed + 1;
        while fails - fits > 1 {
            let n = u32::midpoint(fits, fails);
            let taken = schedule(
                Policy::Tight,
                Order::Best,
                &(1..=n)
                    .map(|slots| (window(slots), Rules::NONE))
                    .collect::<Vec<_>>(),
            )
            .channels();
            *(if taken <= channels {
                &mut fits
            } else {
                &mut fails
            }) = n;
        }
        println!("| {channels} | {fits} | {allowed} |");
    }
}

/// Each step registers a page if H is at most 100, and otherwise retires one at random.
fn churn() {
    const STEPS: u32 = 1_000_000;
    const LOAD: u32 = 100;
    println!("\nChannels over H after each tenth of {STEPS} steps at H = {LOAD}:");
    header(&[
        "family", "policy", "1", "2", "3", "4", "5", "6", "7", "8", "9", "10",
    ]);
    for family in &FAMILIES[..3] {
        for policy in [Policy::Dynamic, Policy::Tight] {
            print!("| {family} | {policy} |");
            let mut schedule = Schedule::new(policy);
            let mut pages = Vec::new();
            let mut rng = Rng::with_seed(0);
            for step in 1..=STEPS {
                if schedule.min_channels() <= LOAD {
                    let id = PageId(step.into());
                    let window = draw(family, LOAD, step, &mut rng);
                    pages.push((
                        id,
                        window,
                        schedule
                            .place(id, window)
                            .expect("there is no channel limit"),
                    ));
                } else {
                    let (id, window, leaf) =
                        pages.swap_remove(rng.u32(..pages.len() as u32) as usize);
                    assert!(schedule.retire(id, window, leaf));
                }
                if step % (STEPS / 10) == 0 {
                    print!(" {} |", schedule.channels() - schedule.min_channels());
                }
            }
            verify(pages).expect("a fault");
            println!();
        }
    }
}
