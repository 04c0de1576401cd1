//! Each limit, at its value and just past it, on a server whose memory is capped.

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::*;

async fn capped(arguments: &[&str]) -> Server {
    let server = Server::new(arguments).await;
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Resource, Rlimit, prlimit};
        // The allocator reserves one GiB of address space at a time, and this leaves it no second.
        prlimit(
            Some(server.process.pid()),
            Resource::Data,
            Rlimit {
                current: Some(3 << 29),
                maximum: None,
            },
        )
        .unwrap();
    }
    server
}

/// Opens a connection and sends the start of a request.
async fn begin(server: &Server, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server.address()).await.unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    stream
}

/// A request that has sent its headers and none of its body.
async fn stalled_post(server: &Server, path: &str) -> TcpStream {
    let mut stream = begin(server, &format!("POST {path} HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n")).await;
    assert!(next_bytes(&mut stream).await.starts_with("HTTP/1.1 100"));
    stream
}

/// Empty once the server has closed the connection.
async fn next_bytes(stream: &mut TcpStream) -> String {
    let mut bytes = Vec::with_capacity(4_096);
    stream.read_buf(&mut bytes).await.ok();
    String::from_utf8(bytes).unwrap()
}

#[tokio::test]
async fn sizes() {
    let server = capped(&["--max-pages", "5"]).await;
    let page = |name: &str, metadata: String| {
        format!(r#"{{"name": "{name}", "window": 9, "metadata": {metadata}}}"#)
    };
    let text = |bytes: usize| format!("\"{}\"", "[".repeat(bytes - 2));
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let padded = |json: String, bytes: usize| " ".repeat(bytes - json.len()) + &json;
    for (at, past, status, code, cause) in [
        (
            page(&"n".repeat(200), text(2)),
            page(&"n".repeat(201), text(2)),
            422,
            "invalid_name",
            "200",
        ),
        (
            page("a", text(4_096)),
            page("x", text(4_097)),
            422,
            "invalid_metadata",
            "4096",
        ),
        (
            page("b", nested(64)),
            page("x", nested(65)),
            422,
            "invalid_metadata",
            "64 levels",
        ),
        (
            padded(page("c", text(2)), 65_536),
            padded(page("x", text(2)), 65_537),
            413,
            "too_large",
            "65536",
        ),
        (
            page("d", text(2)),
            page("x", text(2)),
            422,
            "too_many_pages",
            "5 pages",
        ),
    ] {
        server.post("/v1/pages", at).await.expect(201);
        server
            .post("/v1/pages", past)
            .await
            .problem(status, code, cause);
    }
    send(server.putting(1, vec![0; 1_200])).await.expect(201);
    send(server.putting(1, vec![0; 1_201]))
        .await
        .problem(413, "too_large", "1200");
    server
        .post("/v1/pages/batch", " ".repeat((64 << 20) + 1))
        .await
        .problem(413, "too_large", "67108864");
    server
        .post(
            "/v1/pages/batch",
            format!(r#"{{"pages": [{}]}}"#, nested(1_000_000)),
        )
        .await
        .problem(422, "invalid_body", "pages[0]");
    server
        .post(
            "/v1/plan",
            json!({"pages": [{"window": 2, "count": 2_000_001}]}),
        )
        .await
        .problem(422, "invalid_page", "2000000");
    server
        .post(
            "/v1/plan",
            json!({"pages": [], "algorithms": vec!["tight"; 17]}),
        )
        .await
        .problem(422, "invalid_algorithm", "16");
    server.read("/v1/channels/1/slots?count=10000").await;
    for path in [
        "/v1/channels/1/slots?count=10001",
        "/v1/pages?limit=10001",
        "/v1/channels/1/tree?depth=33",
    ] {
        server
            .get(path)
            .await
            .problem(422, "invalid_parameter", "out of range");
    }
    assert_eq!(
        send(
            server
                .request(Method::GET, "/healthz")
                .header("x", "y".repeat(33_000))
        )
        .await
        .status,
        431
    );

    let chunked = format!(
        "POST /v1/pages HTTP/1.1\r\nContent-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n10001\r\n{}\r\n",
        " ".repeat(65_537)
    );
    assert!(
        next_bytes(&mut begin(&server, &chunked).await)
            .await
            .starts_with("HTTP/1.1 413")
    );
}

#[tokio::test]
#[ignore = "slow in a debug build"]
async fn the_largest_batch_and_the_searches_that_it_cuts_short() {
    let server = capped(&[]).await;
    assert_eq!(
        server
            .post("/v1/pages/batch", batch("p", 1..=100_001))
            .await
            .problem(422, "too_many_pages", "100000")["index"],
        100_000
    );
    server
        .post("/v1/pages/batch", batch("p", 1..=100_000))
        .await
        .expect(201);
    server.register("needle", 2).await;
    assert_eq!(
        server.read("/v1/pages?search=needle").await,
        json!({"pages": [], "next_cursor": "100000"})
    );
    assert_eq!(
        server.read("/v1/pages?search=needle&cursor=100000").await["pages"][0]["id"],
        100_001
    );
}

#[tokio::test]
async fn work_past_its_limit_is_refused_and_slots_go_on() {
    let server = capped(&["--max-streams", "2"]).await;
    server.register("a", 2).await;
    let mut held = Vec::new();
    let mut streams = Vec::new();
    for (path, places) in [("/v1/plan", 2), ("/v1/pages/batch", 4)] {
        for _ in 0..places {
            held.push(stalled_post(&server, path).await);
        }
        server.post(path, json!({"pages": []})).await.problem(
            429,
            "too_many_requests",
            &places.to_string(),
        );
    }
    for _ in 0..2 {
        streams.push(
            server
                .request(Method::GET, "/v1/channels/1/stream")
                .send()
                .await
                .unwrap(),
        );
    }
    for path in [
        "/v1/channels/1/stream",
        "/v1/channels/1/next?after=999999&wait=true",
    ] {
        server
            .get(path)
            .await
            .problem(429, "too_many_requests", "2 streams");
    }
    server.read("/v1/channels/1/next?wait=true").await;
    drop((held, streams));
    eventually("a plan has room", async || {
        (server.post("/v1/plan", json!({"pages": []})).await.status == 200).then_some(())
    })
    .await;
    let stream = async || {
        server
            .request(Method::GET, "/v1/channels/1/stream")
            .send()
            .await
            .unwrap()
            .error_for_status()
            .ok()
    };
    eventually("a stream has room", stream).await;
}

#[tokio::test]
async fn slow_connections_give_way_and_working_ones_do_not() {
    let server = capped(&["--max-connections", "3"]).await;
    let mut slow = [
        begin(&server, "GET /he").await,
        begin(&server, "").await,
        stalled_post(&server, "/v1/pages").await,
    ];
    let mut working = Vec::new();
    for _ in 0..3 {
        let admitted = async || {
            let mut stream = begin(&server, "GET /healthz HTTP/1.1\r\n\r\n").await;
            next_bytes(&mut stream)
                .await
                .starts_with("HTTP/1.1 200")
                .then_some(stream)
        };
        working.push(eventually("a slow connection has given way", admitted).await);
    }
    for stream in &mut slow {
        assert_eq!(next_bytes(stream).await, "");
    }
    server
        .get("/healthz")
        .await
        .problem(503, "too_many_connections", "3 connections");
}

#[tokio::test]
async fn a_write_that_is_being_served_does_not_give_way() {
    let database = Database::sqlite();
    let server = Server::on(&database, &["--max-connections", "1"]).await;
    let lock = database.hold("BEGIN IMMEDIATE").await;
    let mut write = begin(&server, "POST /v1/pages HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 23\r\n\r\n{\"name\":\"a\",\"window\":2}").await;
    // Past the grace that any new connection gets.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    server
        .get("/healthz")
        .await
        .problem(503, "too_many_connections", "1 connections");
    lock.await;
    assert!(next_bytes(&mut write).await.starts_with("HTTP/1.1 201"));
}

#[tokio::test]
#[ignore = "waits out the timeouts"]
async fn long_slow_requests_are_timed_out() {
    let server = capped(&[]).await;
    server.register("a", 2).await;
    let mut headers = begin(&server, "GET /he").await;
    let mut body = stalled_post(&server, "/v1/pages").await;
    assert_eq!(
        server
            .read("/v1/channels/1/next?after=999999&wait=true")
            .await["final"],
        false
    );
    assert_eq!(next_bytes(&mut headers).await, "");
    assert!(next_bytes(&mut body).await.starts_with("HTTP/1.1 408"));
}
