//! Pages and contents by name, over HTTP and on the command line.

use futures_util::future::join_all;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::*;

/// Names that look like an id, a route, or some other part of a URL.
const AWKWARD: [&str; 11] = [
    "1",
    "100",
    "a/b",
    "a%2Fb",
    "a?b#c",
    "/a/",
    "a/../b",
    "batch",
    "1/content",
    "+1",
    "é ü",
];

/// Puts the page whose name, as it is written in a URL, is `name`.
async fn put(api: &Api, name: &str, page: Value) -> Answer {
    let request = api.request(Method::PUT, &format!("/v1/names/{name}"));
    send(request.json(&page)).await
}

async fn delete(api: &Api, name: &str) -> Answer {
    send(api.request(Method::DELETE, &format!("/v1/names/{name}"))).await
}

#[tokio::test]
async fn every_name_is_registered_changed_and_retired_and_never_means_an_id() {
    let server = Server::new(&[]).await;
    let bystander = server.register("bystander", 64).await;
    for name in AWKWARD {
        let encoded = utf8_percent_encode(name, NON_ALPHANUMERIC).to_string();
        let page_url = format!("/v1/names/{encoded}");
        let content_url = format!("/v1/contents/{encoded}");
        let set_content = || server.request(Method::PUT, &content_url).body(name);
        for answer in [
            server.get(&page_url).await,
            server.get(&content_url).await,
            send(set_content()).await,
            delete(&server, &encoded).await,
        ] {
            answer.problem(404, "unknown_page", name);
        }

        let added = put(&server, &encoded, json!({"window": 8})).await;
        assert_eq!(server.read(added.header("location")).await["name"], name);
        let added = added.expect(201);
        server
            .get(&content_url)
            .await
            .problem(404, "no_content", "PUT");
        assert_eq!(send(set_content()).await.expect(201)["id"], added["id"]);

        let successor = put(&server, &encoded, json!({"window": 16}))
            .await
            .expect(200);
        assert_eq!(successor["replaces"], added["id"]);
        let shown = server.read(&page_url).await;
        assert!(shown["id"] == successor["id"] && shown["next_slot"].is_u64());
        let content = server.get(&content_url).await;
        assert_eq!(
            (&content.bytes[..], content.header("etag")),
            (name.as_bytes(), "\"1\"")
        );
        for status in [200, 412] {
            send(set_content().header("if-match", "\"1\""))
                .await
                .expect(status);
        }

        let retired = delete(&server, &encoded).await.expect(200);
        assert!(retired["id"] == successor["id"] && retired["end_slot"].is_u64());
        delete(&server, &encoded)
            .await
            .problem(404, "unknown_page", name);
    }
    assert_eq!(server.all_pages().await, [bystander]);
    let series = r#"lacecast_http_request_duration_seconds_count{method="PUT",route="/v1/names/{*name}",status="201"}"#;
    assert_eq!(server.metric(series).await, Some(AWKWARD.len() as f64));
}

#[tokio::test]
async fn slashes_and_dots_need_no_encoding() {
    let server = Server::new(&[]).await;
    for name in ["a/b", "/a/", "a//b", "/", ".", "..", "a/../b"] {
        // reqwest would resolve the dot segments.
        let mut connection = TcpStream::connect(server.address()).await.unwrap();
        let request = format!(
            "PUT /v1/names/{name} HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: 12\r\n\r\n{{\"window\":8}}"
        );
        connection.write_all(request.as_bytes()).await.unwrap();
        let mut answer = String::new();
        connection.read_to_string(&mut answer).await.unwrap();
        let field = format!("\"name\":\"{name}\"");
        assert!(
            answer.starts_with("HTTP/1.0 201") && answer.contains(&field),
            "{answer}"
        );
    }
    assert_eq!(server.read("/v1/names/a%2Fb").await["id"], 1);
}

#[tokio::test]
async fn a_repeat_gives_the_same_page_and_a_change_follows_the_rules_of_apply() {
    let server = Server::new(&[]).await;
    let wanted = json!({
        "name": "a", "window": 8, "metadata": [1], "content_base64": "aGk=", "on_channel": 1,
    });
    let first = put(&server, "a", wanted.clone()).await;
    let again = put(&server, "a", wanted).await;
    assert_eq!(again.header("location"), "");
    for answer in [&first, &again] {
        let revision = server.status("revision").await.to_string();
        assert_eq!(answer.header("lacecast-revision"), revision);
    }
    assert_eq!(first.expect(201), again.expect(200));

    let moved = put(&server, "a", json!({"window": 8, "on_channel": 2}))
        .await
        .expect(200);
    assert_eq!([&moved["moved_from"], &moved["channel"]], [1, 2]);
    let plain = put(&server, "a", json!({"window": 8})).await.expect(200);
    assert!(plain["on_channel"].is_null() && plain.get("moved_from").is_none());
    assert_eq!(plain["metadata"], json!([1]));
    assert_eq!(server.get("/v1/contents/a").await.bytes, b"hi");

    let ended = json!({"window": 8, "until": "2001-01-01T00:00:00Z"});
    let retired = put(&server, "a", ended.clone()).await.expect(200);
    assert!(retired["id"] == plain["id"] && retired["end_slot"].is_u64());
    put(&server, "a", ended)
        .await
        .problem(422, "invalid_time", "until has passed");
    assert_eq!(server.status("pages").await, 0);
}

#[tokio::test]
async fn racing_requests_are_all_accepted_and_each_gets_the_page_that_it_asked_for() {
    let server = Server::new(&[]).await;
    let windows: Vec<u32> = (0..60).map(|index| 64 << (index / 2 % 3)).collect();
    let requests = windows
        .iter()
        .map(|window| put(&server, "a", json!({"window": window})));
    let answers = join_all(requests).await;
    for (answer, window) in answers.iter().zip(windows) {
        assert_eq!(answer.json["window"], window, "{}", answer.json);
    }
    assert_eq!(
        answers.iter().filter(|answer| answer.status == 201).count(),
        1
    );
    assert_eq!(server.status("pages").await, 1);
}

#[tokio::test]
async fn an_error_names_its_cause_and_no_position_in_a_list() {
    let server = Server::new(&["--max-channels", "1"]).await;
    server.register("full", 1).await;
    let long = "x".repeat(201);
    let plain = || json!({"window": 8});
    for (name, body, status, code, cause) in [
        ("a", plain(), 409, "no_capacity", "limit of 1"),
        ("a", json!({}), 422, "invalid_body", "window"),
        (
            "a",
            json!({"window": 8, "x": 1}),
            422,
            "invalid_body",
            "`x`",
        ),
        ("a", json!({"window": 0}), 422, "invalid_window", "window"),
        (
            "a",
            json!({"window": 8, "name": "b"}),
            422,
            "invalid_name",
            "renamed",
        ),
        (
            "1",
            json!({"window": 8, "name": 1}),
            422,
            "invalid_name",
            "quotes",
        ),
        (&long, plain(), 422, "invalid_name", "201 bytes"),
        ("a%0A", plain(), 422, "invalid_name", "control"),
        ("a%ff", plain(), 422, "invalid_name", "UTF-8"),
        ("full?b", plain(), 422, "invalid_parameter", "%3F"),
    ] {
        let problem = put(&server, name, body).await.problem(status, code, cause);
        assert!(problem["index"].is_null() && !problem.to_string().contains("pages["));
    }
    let taken = server
        .post("/v1/pages", json!({"name": "full", "window": 2}))
        .await;
    taken.problem(409, "name_taken", "PUT /v1/names/");
    let unnamed = server.post("/v1/pages", plain()).await;
    unnamed.problem(422, "invalid_body", "missing field `name`");
}

#[tokio::test]
async fn the_command_line_takes_every_name() {
    let server = Server::new(&[]).await;
    let bystander = server.register("bystander", 64).await;
    for name in AWKWARD.into_iter().chain([".", ".."]) {
        let run = async |arguments: &[&str]| {
            let finished = finish(&mut server.command(arguments), name).await;
            assert_eq!(
                (finished.code, &*finished.err),
                (Some(0), ""),
                "{arguments:?}"
            );
            finished
        };
        run(&["register", name, "8"]).await;
        run(&["register", name, "8", "--content", "-"]).await;
        run(&["register", name, "16", "--replace"]).await;
        assert_eq!(run(&["show", "--name", name, "--content"]).await.out, name);
        let retired = run(&["retire", "--name", name, "--json"]).await.json();
        assert!(retired["name"] == name && retired["window"] == 16);
    }
    assert_eq!(server.all_pages().await, [bystander]);
}

#[tokio::test]
async fn flags_say_whether_a_number_is_a_name_or_an_id() {
    let server = Server::new(&[]).await;
    for name in ["2", "1", "404"] {
        server.register(name, 8).await;
    }
    let run = async |arguments: &[&str]| finish(&mut server.command(arguments), "").await;
    assert_eq!(
        run(&["show", "--id", "1", "--json"]).await.json()["name"],
        "2"
    );
    run(&["show", "--name", "3"])
        .await
        .assert_fails(1, "no live page is named");
    run(&["show", "--id", "x"])
        .await
        .assert_fails(2, "not an id");
    run(&["retire", "--id", "1", "--id", "404"])
        .await
        .assert_fails(1, "no page 404");
    assert_eq!(server.status("pages").await, 3);

    let bare = run(&["retire", "1", "--json"]).await;
    assert!(
        bare.json()["id"] == 1 && bare.err.contains("--name 1 or --id 1"),
        "{}",
        bare.err
    );
    assert_eq!(
        run(&["retire", "--id", "2", "--json"]).await.json()["name"],
        "1"
    );
}
