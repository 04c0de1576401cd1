//! The table of routes: declared access, wrong methods, encoded ids, and the shortcut for polls.

use reqwest::Method;

use crate::harness::*;

/// The operations that anyone may call.
const PUBLIC: [&str; 2] = ["check_health", "check_readiness"];
/// The operations that change the schedule. All others need only a read token.
const CHANGES: [&str; 12] = [
    "register_page",
    "register_batch",
    "apply_list",
    "retire_page",
    "put_content",
    "put_page_by_name",
    "retire_page_by_name",
    "put_content_by_name",
    "put_file",
    "remove_file",
    "change_files",
    "compact",
];

async fn server_with_tokens() -> (Database, Server) {
    let database = Database::new().await;
    let mut command = serve(&database, &[]);
    command.env("LACECAST_READ_TOKEN", "reader");
    let server = Server::start(command.env("LACECAST_WRITE_TOKEN", "writer")).await;
    (database, server)
}

/// Returns the weakest of "nothing", "reader" and "writer" with which a request passes the access
/// check, and the status and `Allow` header that it then gets.
async fn weakest_token(api: &Api, method: &str, path: &str) -> (&'static str, u16, String) {
    for token in ["nothing", "reader", "writer"] {
        let mut request = api.request(method.parse().unwrap(), path);
        if token != "nothing" {
            request = request.bearer_auth(token);
        }
        let response = request.send().await.unwrap();
        let allow = response.headers().get("allow");
        let status = response.status().as_u16();
        if ![401, 403].contains(&status) {
            let allow = allow.map_or("", |allow| allow.to_str().unwrap());
            return (token, status, allow.into());
        }
        assert_eq!(allow, None, "{method} {path}");
    }
    panic!("no token opens {method} {path}");
}

#[tokio::test]
async fn every_operation_of_the_document_is_routed_behind_its_declared_access() {
    let (_database, server) = server_with_tokens().await;
    let document = server.with_token("reader").read("/openapi.json").await;
    let mut operations = 0;
    for (template, item) in document["paths"].as_object().unwrap() {
        let path = template
            .replace("{id}", "1")
            .replace("{path}", "a/b")
            .replace("{name}", "a/b");
        let mut methods = Vec::new();
        for (method, operation) in item.as_object().unwrap() {
            let method = method.to_uppercase();
            let id = operation["operationId"].as_str().unwrap();
            let expected = match id {
                _ if PUBLIC.contains(&id) => "nothing",
                _ if CHANGES.contains(&id) => "writer",
                _ => "reader",
            };
            let (token, status, _) = weakest_token(&server, &method, &path).await;
            assert_eq!(token, expected, "{id}");
            assert_ne!(status, 405, "{id}");
            if method == "GET" {
                let (token, head_status, _) = weakest_token(&server, "HEAD", &path).await;
                assert_eq!((token, head_status), (expected, status), "HEAD of {id}");
            }
            methods.push(method.replace("GET", "GET,HEAD"));
            operations += 1;
        }
        let (_, status, allow) = weakest_token(&server, "PATCH", &path).await;
        assert_eq!((status, allow), (405, methods.join(",")), "{template}");
    }
    assert!(operations > 30);
}

#[tokio::test]
async fn no_access_follows_from_a_prefix_or_a_wrong_method() {
    let (_database, server) = server_with_tokens().await;
    for (method, path, expected) in [
        ("POST", "/v1/plan/other", ("writer", 404)),
        ("POST", "/v1/planet", ("writer", 404)),
        ("GET", "/healthz/more", ("reader", 404)),
        ("GET", "/assets/missing.js", ("reader", 404)),
        ("DELETE", "/v1/status", ("writer", 405)),
        ("POST", "/v1/channels/1/next", ("writer", 405)),
        ("DELETE", "/v1/plan", ("reader", 405)),
        ("GET", "/v1/pages/batch", ("reader", 405)),
        ("POST", "/healthz", ("nothing", 405)),
        ("POST", "/", ("nothing", 405)),
    ] {
        let (token, status, _) = weakest_token(&server, method, path).await;
        assert_eq!((token, status), expected, "{method} {path}");
    }
}

#[tokio::test]
async fn a_poll_gets_the_same_answer_from_the_shortcut_and_from_the_router() {
    let server = Server::new(&[]).await;
    server.register("a", 1).await;
    // An id with a plus sign is the same channel, but is not plain digits.
    for (id, query) in [(1, "after=900000"), (1, "after=x"), (2, "")] {
        let mut answers = Vec::new();
        for sign in ["", "+"] {
            let mut answer = server
                .get(&format!("/v1/channels/{sign}{id}/next?{query}"))
                .await;
            answer.json["starts_in_us"].take();
            answers.push((answer.status, answer.json));
        }
        assert_eq!(answers[0], answers[1]);
    }
    let series = r#"lacecast_http_request_duration_seconds_count{method="GET",route="/v1/channels/{id}/next",status="200"}"#;
    assert_eq!(server.metric(series).await, Some(2.0));
}

#[tokio::test]
async fn encoded_digits_are_no_id_and_an_error_quotes_what_was_sent() {
    let server = Server::new(&[]).await;
    server.register("a", 4).await;
    let named_1 = server.register("1", 4).await;
    assert_eq!(server.read("/v1/pages/1").await["name"], "a");
    assert_eq!(server.read("/v1/pages/%31").await["id"], named_1["id"]);
    for (path, status, code, cause) in [
        ("/v1/channels/%31/next", 404, "unknown_channel", "\"%31\""),
        ("/v1/channels/%ff", 404, "unknown_channel", "\"%ff\""),
        ("/v1/pages/%ff/content", 404, "unknown_page", "\"%ff\""),
        ("/v1/files/a/%ff", 422, "invalid_path", "\"a/%ff\""),
    ] {
        server.get(path).await.problem(status, code, cause);
    }
}

#[tokio::test]
async fn the_debug_log_has_each_request_id() {
    let mut server = Server::new(&["--log-level", "debug"]).await;
    let request = server.request(Method::GET, "/v1/channels/1/next");
    send(request.header("x-request-id", "from-proxy")).await;
    server
        .process
        .logged("request{id=\"from-proxy\"}: answered")
        .await;
    server.read("/v1/status").await;
    server.process.logged("request{id=\"1\"}: answered").await;
}
