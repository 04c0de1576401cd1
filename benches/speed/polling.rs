//! Polls with content: their rate, and how early a held answer comes.

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::join_all;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::baselines;
use crate::harness::{Database, Server, Signal, number};
use crate::load::reading;
use crate::report::{ROUNDS, Target, quantile, ratio, rounds};
use crate::workload::{MILLION, Windows, batch, fill, get, post_batch, start};

const TRANSMITTERS: u64 = 100;

/// A server with a million pages, whose first channels each have one page with 1200 bytes in every
/// slot. Also returns a slot from which all of those are on air.
async fn filled_with_contents(database: &Database) -> (Server, u64) {
    let server = start(database, &[]).await;
    let content = BASE64_STANDARD.encode([7; 1_200]);
    let page = |n| json!({"name": format!("whole-{n}"), "window": 1, "content_base64": content});
    let pages: Vec<_> = (0..TRANSMITTERS).map(page).collect();
    post_batch(&server, json!({"pages": pages}).to_string()).await;
    fill(&server, Windows::Round, MILLION).await;
    let now = get(&server, "/v1/channels/1/next").await;
    assert!(now.json["page"].is_object());
    (server, number(&now.json["slot"]))
}

pub async fn with_content() {
    let database = Database::sqlite();
    let (server, slot) = filled_with_contents(&database).await;
    let path = format!("/v1/channels/1/next?wait=true&content=true&after={slot}");
    let answer = get(&server, &path).await;
    assert!(answer.json["page"]["content_base64"].is_string());
    let body = String::from_utf8(answer.bytes).unwrap();
    let (mut nginx, nginx_url) = baselines::nginx(&body, database.folder.path()).await;
    let url = format!("{}{path}", server.url);
    let [ours, theirs] = rounds(ROUNDS, async || {
        [reading(&url, 64).await, reading(&nginx_url, 64).await]
    })
    .await;
    nginx.stop(Signal::TERM).await;
    ratio(
        "a due poll with 1200 bytes, a million pages / nginx",
        &ours,
        &theirs,
        "requests/s",
        Target::AtLeast(0.7),
    );

    let idle = tokio::time::sleep(std::time::Duration::from_secs(10));
    report("at rest", margins(&server, idle).await);
    let bodies = (0..10).map(|n| {
        batch(
            Windows::Round,
            MILLION + n * 100_000..MILLION + (n + 1) * 100_000,
        )
    });
    let bodies: Vec<_> = bodies.collect();
    let batches = async {
        for body in bodies {
            post_batch(&server, body).await;
        }
    };
    report("during batches of 100,000", margins(&server, batches).await);
}

/// While `during` runs, has each transmitter poll its channel with `ahead=20ms`. Returns how many
/// microseconds before its slot each answer had been read, by the wall clock.
async fn margins(server: &Server, during: impl Future) -> Vec<f64> {
    let done = CancellationToken::new();
    let transmit = async |channel| {
        let next = format!("/v1/channels/{channel}/next");
        let mut after = number(&get(server, &next).await.json["slot"]) + 2;
        let mut margins = Vec::new();
        while !done.is_cancelled() {
            let path = format!(
                "{next}?wait=true&content=true&ahead=20ms&transmitter=t{channel}&after={after}"
            );
            let slot = get(server, &path).await.json;
            let starts_at: jiff::Timestamp = slot["starts_at"].as_str().unwrap().parse().unwrap();
            margins.push(starts_at.duration_since(jiff::Timestamp::now()).as_micros() as f64);
            assert!(slot["page"]["content_base64"].is_string() && slot["due"] == true);
            after += 1;
        }
        margins
    };
    let stopping = async {
        during.await;
        done.cancel();
    };
    tokio::join!(join_all((1..=TRANSMITTERS).map(transmit)), stopping)
        .0
        .concat()
}

fn report(when: &str, margins: Vec<f64>) {
    let early = margins.iter().filter(|margin| **margin > 0.0).count();
    println!(
        "  ahead=20ms, {when}: {:.2}% of {} answers before their slot (target 99%); median {:.1} ms early",
        100.0 * early as f64 / margins.len() as f64,
        margins.len(),
        quantile(&margins, 0.5) / 1e3
    );
}
