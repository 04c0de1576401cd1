//! Servers as they are shipped, with tokens on, and the pages to fill them with.

use std::ops::Range;
use std::time::Instant;

use crate::harness::{Answer, Api, Database, Server, serve};

pub const TOKEN: &str = "0123456789abcdef0123456789abcdef";
pub const MILLION: u64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub enum Windows {
    /// Nine round numbers; a million pages have a load of about 200.
    Round,
    /// 1, 2, 3, ...
    AllDifferent,
    /// All different, and just under 2^32.
    Huge,
    /// w pages of window w for each odd w in turn, so the load keeps landing exactly on an integer.
    Integers,
}

impl Windows {
    pub const ALL: [Self; 4] = [Self::Round, Self::AllDifferent, Self::Huge, Self::Integers];

    pub fn of(self, index: u64) -> u64 {
        match self {
            Self::Round => [
                1_000, 2_500, 5_000, 6_000, 10_000, 30_000, 36_000, 60_000, 100_000,
            ][fastrand::Rng::with_seed(index).usize(..9)],
            Self::AllDifferent => index + 1,
            Self::Huge => u64::from(u32::MAX) - index * 7_919 % 100_000_007,
            // The odd numbers from 1 to 199 add up to 10,000.
            Self::Integers => 2 * (index % 10_000).isqrt() + 1,
        }
    }
}

/// 20 bytes.
pub fn name(index: u64) -> String {
    format!("page-{index:015}")
}

pub fn batch(windows: Windows, indices: Range<u64>) -> String {
    batch_with(windows, indices, |_| String::new())
}

/// `fields` gives the JSON that follows each page's window, with its leading comma.
fn batch_with(windows: Windows, indices: Range<u64>, fields: impl Fn(u64) -> String) -> String {
    let pages: Vec<_> = indices
        .map(|index| {
            format!(
                r#"{{"name":"{}","window":{}{}}}"#,
                name(index),
                windows.of(index),
                fields(index)
            )
        })
        .collect();
    format!(r#"{{"pages":[{}]}}"#, pages.join(","))
}

pub async fn start(database: &Database, arguments: &[&str]) -> Server {
    Server::start(
        serve(database, arguments)
            .env("LACECAST_WRITE_TOKEN", format!("w{TOKEN},{TOKEN}"))
            .env("LACECAST_READ_TOKEN", format!("r{TOKEN}")),
    )
    .await
}

/// Sends a GET request with the write token.
pub async fn get(api: &Api, path: &str) -> Answer {
    api.with_token(TOKEN).get(path).await
}

/// Returns the milliseconds that the request took, answer included.
pub async fn post_batch(api: &Api, body: String) -> f64 {
    let request = api.posting("/v1/pages/batch", body).bearer_auth(TOKEN);
    let started = Instant::now();
    let mut response = request.send().await.unwrap();
    assert_eq!(response.status(), 201);
    while response.chunk().await.unwrap().is_some() {}
    started.elapsed().as_secs_f64() * 1e3
}

/// Registers the pages in the largest batches, and returns the milliseconds that the requests took.
pub async fn fill(api: &Api, windows: Windows, pages: u64) -> f64 {
    fill_with(api, windows, pages, |_| String::new()).await
}

/// Registers the pages as `fill` does, each with the JSON `fields` that `batch_with` takes.
pub async fn fill_with(api: &Api, windows: Windows, pages: u64, fields: fn(u64) -> String) -> f64 {
    let mut total = 0.0;
    for from in (0..pages).step_by(100_000) {
        total += post_batch(
            api,
            batch_with(windows, from..pages.min(from + 100_000), fields),
        )
        .await;
    }
    total
}

pub async fn filled(database: &Database, pages: u64) -> Server {
    let server = start(database, &[]).await;
    fill(&server, Windows::Round, pages).await;
    server
}

pub fn resident_bytes(server: &Server) -> f64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", server.process.child.id())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap();
    1024.0 * line.trim_end_matches("kB").trim().parse::<f64>().unwrap()
}

/// Once the allocator has given back what the last batch used.
pub async fn resting_bytes(server: &Server) -> f64 {
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    resident_bytes(server)
}
