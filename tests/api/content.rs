use reqwest::Method;
use tokio::io::AsyncReadExt;

use crate::harness::*;
use crate::limits::begin;

#[tokio::test]
async fn content_has_versions_and_conditions_and_outlives_a_crash() {
    let database = Database::new().await;
    let server = Server::on(&database, &["--max-page-size", "16"]).await;
    let page = server.register("a", 4).await;
    server
        .get("/v1/pages/1/content")
        .await
        .problem(404, "no_content", "page 1");
    send(server.putting(1, "x").header("if-match", "*"))
        .await
        .problem(412, "precondition_failed", "version 0");
    send(server.putting(1, "first").header("if-none-match", "*"))
        .await
        .expect(201);
    let answer = send(
        server
            .putting(1, vec![0xff; 16])
            .header("if-match", "\"7\", \"1\"")
            .header("content-type", "image/svg+xml"),
    )
    .await;
    assert_eq!(answer.header("etag"), "\"2\"");
    let changed = answer.expect(200);
    assert!(
        ["channel", "period", "offset", "first_slot"]
            .iter()
            .all(|field| changed[field] == page[field])
    );

    send(server.putting(1, vec![0; 17]))
        .await
        .problem(413, "too_large", "16 bytes");
    for (name, value) in [
        ("if-match", "\"1\""),
        ("if-match", "W/\"1\""),
        ("if-none-match", "*"),
    ] {
        send(server.putting(1, "stale").header(name, value))
            .await
            .problem(412, "precondition_failed", "version 2");
    }
    send(server.putting(2, "x"))
        .await
        .problem(404, "unknown_page", "page 2");
    drop(server);

    let server = Server::on(&database, &[]).await;
    let stored = server.get("/v1/pages/1/content").await;
    assert_eq!(
        (
            &stored.bytes[..],
            stored.header("content-type"),
            stored.header("etag")
        ),
        (&[0xff; 16][..], "image/svg+xml", "\"2\"")
    );
    assert!(
        stored
            .header("content-security-policy")
            .starts_with("sandbox;")
            && stored.header("x-content-type-options") == "nosniff"
    );
    assert_eq!(
        send(
            server
                .request(Method::GET, "/v1/pages/1/content")
                .header("if-none-match", "W/\"2\"")
        )
        .await
        .status,
        304
    );
    server.retire(1).await.expect(200);
    send(server.putting(1, "late"))
        .await
        .problem(409, "page_retired", "page 1");
    assert_eq!(
        server.get("/v1/pages/1/content").await.bytes,
        stored.bytes,
        "it is on air until its end slot"
    );
}

#[tokio::test]
async fn a_part_or_a_compressed_body_is_never_taken_for_the_content() {
    let server = Server::new(&[]).await;
    server.register("a", 4).await;
    send(
        server
            .putting(1, "whole")
            .header("content-range", "bytes 0-4/5")
            .header("content-encoding", "identity"),
    )
    .await
    .expect(201);
    for (name, value, status, code, cause) in [
        (
            "content-range",
            "bytes 5-8/9",
            400,
            "partial_body",
            "Content-Range",
        ),
        (
            "content-range",
            "bytes 0-3/9",
            400,
            "partial_body",
            "Content-Range",
        ),
        (
            "content-encoding",
            "gzip",
            415,
            "unsupported_encoding",
            "gzip",
        ),
        (
            "content-encoding",
            "identity, BR",
            415,
            "unsupported_encoding",
            "br",
        ),
    ] {
        send(server.putting(1, "tail").header(name, value))
            .await
            .problem(status, code, cause);
        for path in ["/v1/pages", "/v1/pages/batch", "/v1/plan"] {
            send(server.posting(path, "tail").header(name, value))
                .await
                .problem(status, code, cause);
        }
    }
    assert_eq!(server.get("/v1/pages/1/content").await.bytes, b"whole");
}

/// The whole answer to a request that is written by hand.
async fn answer_to(server: &Server, request: &str) -> String {
    let mut answer = String::new();
    let mut stream = begin(server, request).await;
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

#[tokio::test]
async fn a_body_of_unknown_length_is_never_taken_for_an_empty_one() {
    let server = Server::new(&[]).await;
    server.register("a", 4).await;
    let stored = ["/v1/pages/1/content", "/v1/files/a?window=100"];
    for path in stored {
        let request = server.request(Method::PUT, path).body("whole");
        send(request).await.expect(201);
    }
    let revision = server.status("revision").await;

    let document = server.read("/openapi.json").await;
    for (template, operations) in document["paths"].as_object().unwrap() {
        let path = template
            .replace("{id}", "1")
            .replace("{path}", "a")
            .replace("{name}", "a");
        for (method, operation) in operations.as_object().unwrap() {
            if operation["requestBody"].is_null() {
                continue;
            }
            let method = method.to_uppercase();
            let request =
                format!("{method} {path} HTTP/1.0\r\nContent-Type: application/json\r\n\r\n{{}}");
            let answer = answer_to(&server, &request).await;
            assert!(
                answer.starts_with("HTTP/1.0 400") && answer.contains("no Content-Length"),
                "{method} {path}: {answer}"
            );
        }
    }
    let untyped = answer_to(&server, "PUT /v1/files/a HTTP/1.0\r\n\r\nnew").await;
    assert!(untyped.contains("incomplete_body"), "{untyped}");
    assert_eq!(server.status("revision").await, revision);

    for request in [
        "PUT /v1/files/a HTTP/1.0\r\nContent-Length: 3\r\n\r\nnew",
        "PUT /v1/files/a HTTP/1.0\r\nContent-Length: 0\r\n\r\n",
        "PUT /v1/pages/1/content HTTP/1.1\r\nConnection: close\r\n\r\n",
        "POST /v1/compact HTTP/1.0\r\n\r\n",
        "DELETE /v1/files/a HTTP/1.0\r\n\r\n",
    ] {
        let answer = answer_to(&server, request).await;
        assert!(answer.contains(" 200 OK\r\n"), "{request}: {answer}");
    }
}

#[tokio::test]
async fn a_tag_that_a_proxy_has_weakened_still_names_its_version() {
    let server = Server::new(&crate::files::LINK).await;
    server.register("a", 1_000).await;
    for path in ["/v1/pages/1/content", "/v1/files/a"] {
        let window = if path.contains("files") {
            "?window=9s"
        } else {
            ""
        };
        let putting = |text| {
            server
                .request(Method::PUT, &format!("{path}{window}"))
                .body(text)
        };
        let weak = format!("W/{}", send(putting("one")).await.header("etag"));
        let getting = server.request(Method::GET, path).header("if-match", &weak);
        assert_eq!(send(getting).await.bytes, b"one");
        send(putting("two").header("if-match", &weak))
            .await
            .expect(200);
        send(putting("three").header("if-match", &weak))
            .await
            .expect(412);
    }
}
