//! Load from wrk, and a probe of latency at a fixed rate, which wrk cannot keep.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::harness::finish;
use crate::workload::TOKEN;

pub const SECONDS: u64 = 1;

/// Requests a second. Every answer must be a success.
async fn wrk(url: &str, connections: u32, script: Option<&str>, arguments: &[&str]) -> f64 {
    let mut command = Command::new("wrk");
    command.args([
        "-t1",
        &format!("-c{connections}"),
        &format!("-d{SECONDS}s"),
        "-H",
        &format!("Authorization: Bearer {TOKEN}"),
    ]);
    command
        .args(script.iter().flat_map(|script| ["-s", script]))
        .args([url, "--"])
        .args(arguments)
        .arg(format!("{:010x}", fastrand::u64(..1 << 40)));
    let out = finish(command.stdout(Stdio::piped()), "").await.out;
    assert!(
        !out.contains("Non-2xx") && !out.contains("Socket errors"),
        "{out}"
    );
    out.lines()
        .find_map(|line| line.strip_prefix("Requests/sec:"))
        .expect("wrk gave no rate")
        .trim()
        .parse()
        .unwrap()
}

pub async fn reading(url: &str, connections: u32) -> f64 {
    wrk(url, connections, None, &[]).await
}

pub async fn registering(server: &str, connections: u32) -> f64 {
    wrk(
        &format!("{server}/v1/pages"),
        connections,
        Some("benches/speed/register.lua"),
        &[],
    )
    .await
}

/// Registers pages under the prefixes of 1,000 providers in turn. A `%03d` in `token` stands for
/// the provider's number.
pub async fn registering_for_providers(server: &str, connections: u32, token: &str) -> f64 {
    let script = Some("benches/speed/register_for_providers.lua");
    wrk(&format!("{server}/v1/pages"), connections, script, &[token]).await
}

/// One connection, one request at a time.
pub struct Probe(BufReader<TcpStream>);

impl Probe {
    pub fn new(address: &str) -> Self {
        Self(BufReader::new(TcpStream::connect(address).unwrap()))
    }

    /// Returns the microseconds that it took.
    pub fn get(&mut self, path: &str) -> f64 {
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n\r\n"
        );
        let started = Instant::now();
        self.0.get_mut().write_all(request.as_bytes()).unwrap();
        let head: Vec<String> = self
            .0
            .by_ref()
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect();
        assert_eq!(head[0], "HTTP/1.1 200 OK");
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: "))
            .unwrap()
            .parse()
            .unwrap();
        self.0.read_exact(&mut vec![0; length]).unwrap();
        started.elapsed().as_secs_f64() * 1e6
    }

    /// Microseconds for each of 1000 requests a second, while `during` runs. A request that is held
    /// up by the one before counts from when it was due, so a stall is charged in full.
    pub async fn at_fixed_rate(mut self, path: &'static str, during: impl Future) -> Vec<f64> {
        let (stop, stopped) = std::sync::mpsc::channel::<()>();
        let probing = tokio::task::spawn_blocking(move || {
            let started = Instant::now();
            let mut latencies = Vec::new();
            for due in (1..60_000).map(|count| started + Duration::from_millis(count)) {
                let behind = due.elapsed();
                let ahead = due.saturating_duration_since(Instant::now());
                if stopped.recv_timeout(ahead).is_ok() {
                    break;
                }
                latencies.push(behind.as_secs_f64() * 1e6 + self.get(path));
            }
            latencies
        });
        during.await;
        stop.send(()).unwrap();
        probing.await.unwrap()
    }
}
