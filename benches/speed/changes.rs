//! Applying a list that has not changed, and what compaction gives back.

use std::time::Instant;

use fastrand::Rng;

use crate::harness::{Api, Database, Server, Value, json, number};
use crate::report::{self, Target};
use crate::workload::{self, TOKEN, Windows};

pub async fn unchanged_list() {
    let database = Database::sqlite();
    let server = workload::filled(&database, 100_000).await;
    let list = workload::batch(Windows::Round, 0..100_000);
    let time_ms = async |path| {
        let request = server.posting(path, &list).bearer_auth(TOKEN);
        let started = Instant::now();
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["lacecast-revision"], "1", "it wrote");
        response.bytes().await.unwrap();
        started.elapsed().as_secs_f64() * 1e3
    };
    let [applied, registered] = report::rounds(9, async || {
        [
            time_ms("/v1/pages/apply").await,
            time_ms("/v1/pages/batch").await,
        ]
    })
    .await;
    let what = "applying 100,000 unchanged pages, against registering again";
    report::ratio(what, &applied, &registered, "ms", Target::AtMost(1.0));
}

type Draw = fn(&mut Rng) -> u32;

const KINDS: [(&str, Draw); 3] = [
    ("uniform", |rng| rng.u32(2..=500)),
    ("log-uniform", |rng| {
        (4.0 * 1_000_f64.powf(rng.f64())) as u32
    }),
    ("round", |rng| {
        [
            5, 10, 15, 20, 25, 30, 50, 60, 100, 120, 200, 250, 300, 500, 600, 1_000,
        ][rng.usize(..16)]
    }),
];

pub async fn compaction() {
    println!("  policy   windows       H  retired  channels  after  H then  target  replaced");
    for policy in ["tight", "dynamic"] {
        for (kind, draw) in KINDS {
            for load in [20, 100] {
                for percent in [30, 50, 80] {
                    let mut rng = Rng::with_seed(load + percent);
                    let pages = pages_of_load(load, draw, &mut rng);
                    let kept: Vec<Value> = pages
                        .iter()
                        .filter(|_| rng.u64(..100) >= percent)
                        .cloned()
                        .collect();
                    print!("  {policy:<8} {kind:<11} {load:>3}  {percent:>6}%");
                    compact(policy, &pages, &kept).await;
                }
            }
        }
    }
}

fn pages_of_load(load: u64, draw: Draw, rng: &mut Rng) -> Vec<Value> {
    let mut pages = Vec::new();
    let mut sum = 0.0;
    while sum < load as f64 - 0.5 {
        let window = draw(rng);
        sum += 1.0 / f64::from(window);
        pages.push(json!({"name": pages.len().to_string(), "window": window}));
    }
    pages
}

/// Returns the channels in use.
async fn apply(api: &Api, pages: &[Value]) -> u64 {
    let applied = api
        .post("/v1/pages/apply", json!({"pages": pages, "prune": true}))
        .await;
    number(&applied.expect(200)["channels"])
}

async fn compact(policy: &str, pages: &[Value], kept: &[Value]) {
    let arguments = [
        "--policy",
        policy,
        "--slot-duration",
        "100us",
        "--lead",
        "20ms",
    ];
    let server = Server::new(&arguments).await;
    apply(&server, pages).await;
    let before = apply(&server, kept).await;
    let mut replaced = 0;
    loop {
        let round = server.post("/v1/compact", json!({})).await.expect(200);
        if round["replaced"] == 0 {
            break;
        }
        replaced += number(&round["replaced"]);
        server.until_slot(number(&round["done_slot"])).await;
    }
    let after = apply(&server, kept).await;
    let h = server.status("min_channels").await;
    let target = match policy {
        "tight" => h + (h / 20).max(1),
        _ => apply(&Server::new(&arguments).await.api, kept).await + 1,
    };
    let verdict = if after <= target { "" } else { "  MISSED" };
    println!(
        "{before:>10} {after:>6} {h:>7} {target:>7}  {replaced} of {}{verdict}",
        kept.len()
    );
}
