//! Each limit, at its value and just past it, on a server whose memory is capped.

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::*;

pub async fn capped(arguments: &[&str]) -> Server {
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
pub async fn begin(server: &Server, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server.address()).await.unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    stream
}

/// A request that has sent its headers and none of its body.
pub async fn stalled_post(server: &Server, path: &str) -> TcpStream {
    let mut stream = begin(server, &format!("POST {path} HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n")).await;
    assert!(next_bytes(&mut stream).await.starts_with("HTTP/1.1 100"));
    stream
}

/// Empty once the server has closed the connection.
pub async fn next_bytes(stream: &mut TcpStream) -> String {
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
        json!({"pages": [], "next_cursor": "100000", "slot_duration_us": 100_000})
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

#[tokio::test]
async fn connections_that_are_turned_away_are_counted() {
    let server = Server::new(&["--max-connections", "2"]).await;
    let refused = async |reason: &str| {
        server
            .metric(&format!(
                "lacecast_http_connections_refused_total{{reason=\"{reason}\"}}"
            ))
            .await
    };
    assert_eq!(refused("limit").await, Some(0.0));
    let mut working = begin(&server, "GET /healthz HTTP/1.1\r\n\r\n").await;
    assert!(next_bytes(&mut working).await.starts_with("HTTP/1.1 200"));
    let mut third = begin(&server, "GET /healthz HTTP/1.1\r\n\r\n").await;
    assert!(next_bytes(&mut third).await.starts_with("HTTP/1.1 503"));
    assert_eq!(refused("limit").await, Some(1.0));
}

#[tokio::test]
async fn settings_and_files() {
    let database = Database::sqlite();
    for (flag, at, past, cause) in [
        ("--lead", "24h", "86401s", "24h at most"),
        ("--max-page-size", "65000", "65001", "65000"),
        ("--max-channels", "1000000", "1000001", "1000000"),
    ] {
        Server::new(&[flag, at]).await;
        refused_start(&mut serve(&database, &[flag, past]), cause).await;
    }
    let path = database.folder.path().join("pages.csv");
    std::fs::File::create(&path)
        .unwrap()
        .set_len((512 << 20) + 1)
        .unwrap();
    let planned = finish(&mut lacecast(&["plan", path.to_str().unwrap()]), "").await;
    planned.assert_fails(2, "over the limit of 536870912 bytes");
}

#[tokio::test]
async fn headers_numbers_and_waits() {
    let server = capped(&["--slot-duration", "1us", "--lead", "1ms"]).await;
    server.register("a", 2).await;
    let typed = |bytes: usize| {
        server
            .putting(1, "x")
            .header("content-type", format!("a/{}", "b".repeat(bytes - 2)))
    };
    send(typed(200)).await.expect(201);
    send(typed(201))
        .await
        .problem(422, "invalid_media_type", "200");
    let slot = |number: u64| format!("/v1/channels/1/slots?count=1&from={number}");
    server.read(&slot(1 << 53)).await;
    server
        .get(&slot((1 << 53) + 1))
        .await
        .problem(422, "invalid_parameter", "too far");
    let ahead = server
        .request(Method::GET, "/v1/status")
        .header("lacecast-revision", 3);
    send(ahead)
        .await
        .problem(503, "revision_not_reached", "revision 3");
}

/// A batch of pages with the most metadata.
pub fn heavy_batch(prefix: &str, pages: usize) -> Value {
    let mut batch = batch(prefix, vec![1 << 20; pages]);
    for page in batch["pages"].as_array_mut().unwrap() {
        page["metadata"] = "m".repeat(4_094).into();
    }
    batch
}

#[tokio::test]
async fn long_lists_and_trees_are_cut() {
    let server = capped(&[]).await;
    server
        .post("/v1/pages/batch", heavy_batch("p", 1_026))
        .await
        .expect(201);
    let list = server.read("/v1/pages?limit=10000").await;
    assert_eq!(
        (column(&list["pages"], "id").len(), &list["next_cursor"]),
        (1_025, &json!("1025"))
    );
    assert!(server.read("/v1/pages?limit=10000&cursor=1").await["next_cursor"].is_null());

    let tree = server
        .read("/v1/channels/1/tree?depth=32")
        .await
        .to_string();
    assert!((200..=1_000).contains(&tree.matches("\"kind\"").count()));
    assert!(tree.contains(r#""arity":2,"children":null"#));
}

/// A request whose client has little room for the answer, and does not read it.
pub async fn unread(server: &Server, path: &str, headers: &str) -> TcpStream {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4_096).unwrap();
    let mut stream = socket
        .connect(server.address().parse().unwrap())
        .await
        .unwrap();
    stream
        .write_all(format!("GET {path} HTTP/1.1\r\n{headers}\r\n").as_bytes())
        .await
        .unwrap();
    stream.readable().await.unwrap();
    stream
}

#[tokio::test]
#[cfg(target_os = "linux")]
#[ignore = "waits out the timeouts"]
async fn unread_answers_are_bounded_in_size_and_in_time() {
    let server = capped(&[]).await;
    server
        .post("/v1/pages/batch", heavy_batch("p", 1_000))
        .await
        .expect(201);
    let path = "/v1/pages?limit=1000";
    let bytes = server.get(path).await.bytes.len();
    let mut idle = begin(&server, "GET /healthz HTTP/1.1\r\n\r\n").await;
    assert!(next_bytes(&mut idle).await.starts_with("HTTP/1.1 200"));
    let mut waiting = Vec::new();
    for _ in 0..(128 << 20) / bytes {
        waiting.push(unread(&server, path, "").await);
    }
    server
        .get(path)
        .await
        .problem(429, "too_many_requests", "waiting to be read");
    server.read("/v1/channels/1/next").await;

    assert_eq!(
        next_bytes(&mut idle).await,
        "",
        "the time between requests is limited too"
    );
    let closed =
        async || (server.metric("lacecast_http_connections").await == Some(1.0)).then_some(());
    eventually("the unread answers are given up", closed).await;
    server.read(path).await;
}

#[tokio::test]
#[ignore = "slow in a debug build"]
async fn the_millionth_channel_is_the_last() {
    let server = capped(&[]).await;
    for round in 0..10 {
        let answer = server
            .posting(
                "/v1/pages/batch",
                batch(&format!("{round}-"), vec![1; 100_000]),
            )
            .send()
            .await
            .unwrap();
        assert_eq!(answer.status(), 201);
    }
    assert_eq!(server.status("channels").await, 1_000_000);
    server
        .post("/v1/pages", json!({"name": "one more", "window": 1}))
        .await
        .problem(409, "no_capacity", "limit of 1000000");
}
