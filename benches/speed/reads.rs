//! The slot path, alone and beside writes; and reads whose cost must not grow.

use crate::baselines;
use crate::harness::{Database, Server, Signal};
use crate::load::{Probe, reading, registering};
use crate::report::{LONG_ROUNDS, ROUNDS, Target, figure, quantile, ratio, rounds};
use crate::workload::{MILLION, Windows, batch, filled, get, name, post_batch};

pub const NEXT: &str = "/v1/channels/1/next";

pub async fn next_rate(server: &Server) -> f64 {
    reading(&format!("{}{NEXT}", server.url), 64).await
}

pub async fn slots() {
    let databases = [Database::sqlite(), Database::sqlite()];
    let large = filled(&databases[0], MILLION).await;
    let small = filled(&databases[1], 100).await;
    let answer = get(&large, &format!("{NEXT}?after=999999")).await;
    assert!(answer.json["page"].is_object());
    let body = String::from_utf8(answer.bytes).unwrap();
    // A slot that has passed is due, and stays answerable for longer than the rounds take.
    let now = get(&large, NEXT).await;
    let after_url = format!("{}{NEXT}?wait=true&after={}", large.url, now.json["slot"]);
    let (_bare, bare_url) = baselines::bare(&body).await;
    let (mut nginx, nginx_url) = baselines::nginx(&body, databases[0].folder.path()).await;
    let round = async || {
        [
            reading(&bare_url, 64).await,
            next_rate(&large).await,
            next_rate(&small).await,
            reading(&after_url, 64).await,
            reading(&nginx_url, 64).await,
        ]
    };
    let [bare, large, small, after, by_nginx] = rounds(ROUNDS, round).await;
    nginx.stop(Signal::TERM).await;
    ratio(
        "next, a million pages / a bare axum route",
        &large,
        &bare,
        "requests/s",
        Target::AtLeast(0.85),
    );
    ratio(
        "next?wait=true&after= for a due slot, a million pages / nginx",
        &after,
        &by_nginx,
        "requests/s",
        Target::AtLeast(0.9),
    );
    ratio(
        "next, a million pages / nginx",
        &large,
        &by_nginx,
        "requests/s",
        Target::AtLeast(0.9),
    );
    ratio(
        "next, a million pages / a hundred",
        &large,
        &small,
        "requests/s",
        Target::AtLeast(0.9),
    );
}

pub async fn latency() {
    let database = Database::sqlite();
    let server = filled(&database, MILLION).await;
    let mut from = MILLION;
    let url = format!("{}{NEXT}", server.url);
    let probe = || Probe::new(server.address());
    let round = async || {
        let body = batch(Windows::Round, from..from + 100_000);
        from += 100_000;
        let latencies = [
            probe().at_fixed_rate(NEXT, reading(&url, 16)).await,
            probe()
                .at_fixed_rate(NEXT, registering(&server.url, 16))
                .await,
            probe().at_fixed_rate(NEXT, post_batch(&server, body)).await,
        ];
        latencies.map(|latencies| quantile(&latencies, 0.99))
    };
    let [reads, writes, batches] = rounds(LONG_ROUNDS, round).await;
    ratio(
        "p99 of next beside 16 writers / 16 readers",
        &writes,
        &reads,
        "us",
        Target::AtMost(3.0),
    );
    ratio(
        "p99 of next during a batch of 100,000 / beside 16 readers",
        &batches,
        &reads,
        "us",
        Target::AtMost(3.0),
    );
}

/// Both servers have the same 300 channels or so, so that only the number of pages differs.
pub async fn lists() {
    let databases = [Database::sqlite(), Database::sqlite()];
    let large = filled(&databases[0], MILLION).await;
    let small = filled(&databases[1], 10_000).await;
    let channels = async |server: &Server| {
        get(server, "/v1/status").await.json["channels"]
            .as_u64()
            .unwrap()
    };
    let fillers = std::iter::repeat_n(
        1,
        (channels(&large).await - channels(&small).await) as usize,
    );
    post_batch(&small, crate::harness::batch("whole", fillers).to_string()).await;
    let by_name = format!("/v1/pages?name={}", name(5_000));
    for path in [
        "/v1/status",
        "/metrics",
        "/v1/pages?cursor=5000",
        "/v1/pages?channel=1",
        &by_name,
        "/v1/channels",
        "/v1/channels/1/schedule",
    ] {
        let median = |server: &Server| {
            let mut probe = Probe::new(server.address());
            quantile(&(0..200).map(|_| probe.get(path)).collect::<Vec<_>>(), 0.5)
        };
        let [large, small] = rounds(ROUNDS, async || [median(&large), median(&small)]).await;
        ratio(
            &format!("{path}, a million pages / 10,000"),
            &large,
            &small,
            "us",
            Target::None,
        );
    }
}

/// The requests of the dashboard's overview and its sorted lists, with a million pages, and what
/// they do to polls.
pub async fn overview() {
    let database = Database::sqlite();
    let server = filled(&database, MILLION).await;
    let paths = [
        "/v1/status",
        "/v1/channels?limit=10000",
        "/v1/history",
        "/v1/compact",
        "/v1/capacity?window=100000",
        "/v1/pages?sort=-share&with_files=true&limit=5",
        "/v1/pages?sort=-rounding&with_files=true&limit=5",
        "/v1/pages?sort=window&cursor=500000",
        "/v1/pages?sort=-name&search=0",
    ];
    let milliseconds = async |path: &str| {
        let asked = std::time::Instant::now();
        get(&server, path).await.expect(200);
        asked.elapsed().as_secs_f64() * 1e3
    };
    for path in paths {
        let [times] = rounds(LONG_ROUNDS, async || [milliseconds(path).await]).await;
        figure(path, &times, "ms", Target::AtMost(1_000.0));
    }
    let round = async || {
        let all_paths = async {
            for path in paths {
                milliseconds(path).await;
            }
        };
        let probe = || Probe::new(server.address());
        let at_rest = async { tokio::time::sleep(std::time::Duration::from_secs(1)).await };
        let latencies = [
            probe().at_fixed_rate(NEXT, all_paths).await,
            probe().at_fixed_rate(NEXT, at_rest).await,
        ];
        latencies.map(|latencies| quantile(&latencies, 0.99))
    };
    let [beside, alone] = rounds(LONG_ROUNDS, round).await;
    ratio(
        "p99 of next beside those requests / at rest",
        &beside,
        &alone,
        "us",
        Target::None,
    );
}
