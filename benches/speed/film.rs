//! Planning a film: how near its rate is to the limit, and how the time grows with its length.

use std::fs::{self, File};
use std::time::Instant;

use tempfile::TempDir;

use crate::harness::{Value, finish, lacecast};
use crate::report::{LONG_ROUNDS, Target, ratio, rounds};

/// Segments of 1 to 3 s, whose rates vary by a fifth. Planning reads only their sizes, so they are
/// holes.
fn film(seconds: u64, bps: u64) -> TempDir {
    let (folder, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(bps));
    let (mut playlist, mut at_ms) = (String::from("#EXTM3U\n"), 0);
    while at_ms < 1_000 * seconds {
        let (name, length_ms) = (format!("{at_ms}.ts"), rng.u64(1_000..3_000));
        let segment = File::create(folder.path().join(&name)).unwrap();
        segment
            .set_len(bps * length_ms / 8_000 * rng.u64(80..=120) / 100)
            .unwrap();
        playlist += &format!("#EXTINF:{},\n{name}\n", length_ms as f64 / 1e3);
        at_ms += length_ms;
    }
    fs::write(
        folder.path().join("film.m3u8"),
        playlist + "#EXT-X-ENDLIST\n",
    )
    .unwrap();
    folder
}

async fn plan(film: &TempDir) -> (Value, f64) {
    let started = Instant::now();
    let mut plan = lacecast(&["plan", "film.m3u8", "--start-within", "30s", "--json"]);
    let plan = finish(plan.current_dir(film), "").await.json();
    (plan, started.elapsed().as_secs_f64() * 1e3)
}

pub async fn planning() {
    for kbps in [1_000, 1_500, 2_000, 4_000, 8_000] {
        let [whole, tenth] = [7_200, 720].map(|seconds| film(seconds, 1_000 * kbps));
        let found = plan(&whole).await.0;
        let [rate, limit] =
            ["times_film_rate", "limit"].map(|key| [100.0 * found[key].as_f64().unwrap()]);
        let what = format!("2 h at {kbps} kbit/s: rate against the limit");
        ratio(&what, &rate, &limit, "% of the film's", Target::AtMost(1.1));
        let [long, short] = rounds(LONG_ROUNDS, async || {
            [plan(&whole).await.1, plan(&tenth).await.1]
        })
        .await;
        ratio(
            "  time against a tenth of the film",
            &long,
            &short,
            "ms",
            Target::AtMost(10.0),
        );
    }
}
