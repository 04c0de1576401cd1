//! What a provider's token may change, and the providers file.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use reqwest::{Method, RequestBuilder};
use sha2::{Digest, Sha256};

use crate::files::{put, remove};
use crate::harness::*;
use crate::reload::reload;

/// A provider's name, its prefix and any further lines of its table. Its token is `NAME-secret`.
pub type Provider<'a> = (&'a str, &'a str, &'a str);

fn token_sum(name: &str) -> String {
    let sum = Sha256::digest(format!("{name}-secret"));
    sum.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn file_path(database: &Database) -> PathBuf {
    database.folder.path().join("providers.toml")
}

/// Writes the providers file, with four lines for each provider that has at most one further line.
pub fn write_file(database: &Database, providers: &[Provider]) {
    let table = |(name, prefix, more): &Provider| {
        let sum = token_sum(name);
        format!("[{name}]\ntoken_sha256 = ['{sum}']\nprefix = '{prefix}'\n{more}\n")
    };
    let text: String = providers.iter().map(table).collect();
    fs::write(file_path(database), text).unwrap();
}

fn serve_providers(database: &Database, arguments: &[&str]) -> Command {
    let mut command = serve(database, arguments);
    command
        .arg("--providers")
        .arg(file_path(database))
        .env("LACECAST_WRITE_TOKEN", "operator-secret")
        .env("LACECAST_READ_TOKEN", "reader-secret");
    command
}

/// Starts a server with these providers. Its own client sends the write token.
pub async fn start(database: &Database, providers: &[Provider<'_>], arguments: &[&str]) -> Server {
    write_file(database, providers);
    let mut server = Server::start(&mut serve_providers(database, arguments)).await;
    server.api = client(&server, "operator");
    server
}

/// Starts a server that anyone may read, with the one provider `maps`, whose prefix is `maps/`.
pub async fn with_provider(database: &Database, limits: &str) -> Server {
    write_file(database, &[("maps", "maps/", limits)]);
    Server::start(serve_providers(database, &[]).env_remove("LACECAST_READ_TOKEN")).await
}

/// A client with the token of the provider `name`.
pub fn client(api: &Api, name: &str) -> Api {
    api.with_token(&format!("{name}-secret"))
}

/// A request written as `METHOD /path`. A string is sent as bytes, and an object as JSON.
fn request(api: &Api, line: &str, body: &Value) -> RequestBuilder {
    let (method, path) = line.split_once(' ').unwrap();
    let request = api.request(method.parse().unwrap(), path);
    match body {
        Value::Null => request,
        Value::String(text) => request.body(text.clone()),
        _ => request.json(body),
    }
}

pub async fn ask(api: &Api, line: &str, body: Value) -> Answer {
    send(request(api, line, &body)).await
}

/// The revision, and every page, content, file and audit entry.
pub async fn stored(api: &Api) -> Value {
    json!([
        api.status("revision").await,
        api.read("/v1/pages?content=true").await,
        api.read("/v1/files").await,
        api.read("/v1/audit").await
    ])
}

async fn names(api: &Api) -> Vec<Value> {
    column(&api.read("/v1/pages").await["pages"], "name")
}

/// The routes in the OpenAPI document that refuse a read token.
async fn changing_routes(api: &Api) -> BTreeSet<String> {
    let (document, reader) = (api.read("/openapi.json").await, client(api, "reader"));
    let mut routes = BTreeSet::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys() {
            let route = format!("{} {path}", method.to_uppercase());
            let line = route.replace("{id}", "1").replace(['{', '}'], "");
            let answer = request(&reader, &line, &Value::Null).send().await.unwrap();
            if answer.status() == 403 {
                routes.insert(route);
            }
        }
    }
    routes
}

/// Each changing route but compaction, with a path and a body for it. `OWNER` stands for a
/// provider, who has the page `OWNER/page` with the id `ID`, and the file `OWNER/file`.
fn route_cases() -> Vec<(&'static str, &'static str, Value)> {
    let page = |name: &str| json!({"name": name, "window": 64});
    let content = json!({"name": "OWNER/page", "window": 50, "content_base64": "AAAA"});
    let ended = json!({"window": 50, "until": "2020-01-01T00:00:00Z"});
    let small = |path: &str| json!({"path": path, "window": "100", "content_base64": "AAAA"});
    let (by_id, apply) = ("PUT /v1/pages/{id}/content", "POST /v1/pages/apply");
    let (by_name, file) = ("PUT /v1/names/{name}", "PUT /v1/files/{path}");
    vec![
        ("POST /v1/pages", "", page("OWNER/new")),
        (
            "POST /v1/pages/batch",
            "",
            json!({"pages": [page("a/first"), page("OWNER/second")]}),
        ),
        (
            apply,
            "",
            json!({"pages": [page("a/third"), page("OWNER/page")]}),
        ),
        (apply, "", json!({"pages": [content]})),
        (
            apply,
            "",
            json!({"pages": [page("OWNER/kept")], "prune": true, "prefix": "OWNER/"}),
        ),
        ("DELETE /v1/pages/{id}", "ID", Value::Null),
        ("DELETE /v1/pages/{id}", "OWNER%2Fpage", Value::Null),
        (by_id, "ID", json!("by id")),
        (by_id, "OWNER%2Fpage", json!("by name")),
        (by_name, "OWNER/another", json!({"window": 64})),
        (by_name, "OWNER/page", json!({"window": 64})),
        (by_name, "OWNER/page", ended),
        ("DELETE /v1/names/{name}", "OWNER/page", Value::Null),
        ("PUT /v1/contents/{name}", "OWNER/page", json!("new")),
        (file, "OWNER/new-file?window=100", json!("new")),
        (file, "OWNER/file", json!("new")),
        ("DELETE /v1/files/{path}", "OWNER/file", Value::Null),
        (
            "POST /v1/files",
            "",
            json!({"files": [small("a/first-file"), small("OWNER/file")]}),
        ),
        ("POST /v1/files", "", json!({"remove": ["OWNER/file"]})),
    ]
}

#[tokio::test]
async fn no_changing_route_lets_a_provider_change_what_is_another_s() {
    let database = Database::new().await;
    let server = start(&database, &[("a", "a/", ""), ("b", "b/", "")], &[]).await;
    let a = client(&server, "a");
    let mut covered = BTreeSet::from(["POST /v1/compact".to_owned()]);
    for body in [json!({}), json!({"dry_run": true})] {
        a.post("/v1/compact", body)
            .await
            .problem(403, "not_allowed", "");
    }
    for (route, target, body) in route_cases() {
        covered.insert(route.into());
        for owner in ["b", "a"] {
            let line = format!("PUT /v1/names/{owner}/page");
            let page = ask(&server, &line, json!({"window": 50})).await;
            let file = put(&server, &format!("{owner}/file?window=100"), "old").await;
            assert!(page.status <= 201 && file.status <= 201);
            let target = target.replace("ID", &page.json["id"].to_string());
            let line = ["{id}", "{name}", "{path}"]
                .iter()
                .fold(route.to_owned(), |line, part| line.replace(part, &target))
                .replace("OWNER", owner);
            let body = body.to_string().replace("OWNER", owner);

            let before = stored(&server).await;
            let answer = ask(&a, &line, body.parse().unwrap()).await;
            let after = stored(&server).await;
            if owner == "b" {
                assert_eq!((answer.status, after), (403, before), "{line} {body}");
                answer.problem(403, "not_allowed", "a/");
                continue;
            }
            assert!(
                answer.status <= 201 && after[0] != before[0],
                "{line} {body}: {}",
                answer.json
            );
            if line.contains("content") || line.contains("apply") && body.contains("content") {
                assert_eq!(after[3], before[3], "a new content has no audit entry");
            } else {
                let entry = &after[3]["entries"][0];
                assert_eq!(
                    (&entry["by"], &entry["revision"]),
                    (&json!("a"), &after[0]),
                    "{line}"
                );
            }
        }
    }
    assert_eq!(changing_routes(&server).await, covered);

    let before = stored(&server).await;
    let strand = &server.read("/v1/files?prefix=b/").await["files"][0]["pages"][0];
    for answer in [a.retire(strand).await, send(a.putting(strand, "x")).await] {
        assert!([403, 409].contains(&answer.status), "{}", answer.json);
    }
    let file = json!({"path": "b/planned", "size": 1, "window": "100"});
    for (path, body) in [
        ("/v1/plan/files", json!({"files": [file]})),
        ("/v1/plan/files", json!({"files": [], "remove": ["b/file"]})),
        (
            "/v1/pages/apply",
            json!({"pages": [{"name": "b/x", "window": 9}], "dry_run": true}),
        ),
    ] {
        a.post(path, body).await.problem(403, "not_allowed", "");
    }
    assert_eq!(stored(&a).await, before, "a provider reads everything");
    assert!(!server.process.log().contains("-secret"));
}

#[tokio::test]
async fn each_kind_of_change_needs_its_word_in_allow() {
    let database = Database::new().await;
    let providers = [
        ("content", "", "allow = ['content']"),
        ("pages", "", "allow = ['pages']"),
        ("files", "", "allow = ['files']"),
        ("default", "", ""),
        ("rules", "", "allow = ['pages', 'rules']"),
    ];
    let server = start(&database, &providers, &[]).await;
    let (pages, files) = ("pages default rules", "files default");
    let with_content = json!({"name": "new", "window": 50, "content_base64": "AAAA"});
    let cases = [
        ("content default", "PUT /v1/contents/page", json!("x")),
        ("default", "POST /v1/pages", with_content.clone()),
        (
            "default",
            "POST /v1/pages/batch",
            json!({"pages": [with_content]}),
        ),
        (
            "default",
            "POST /v1/pages/apply",
            json!({"pages": [with_content]}),
        ),
        (
            pages,
            "POST /v1/pages",
            json!({"name": "new", "window": 50}),
        ),
        (pages, "PUT /v1/names/page", json!({"window": 60})),
        (pages, "DELETE /v1/names/page", Value::Null),
        (files, "PUT /v1/files/file", json!("new")),
        (files, "DELETE /v1/files/file", Value::Null),
        (
            "rules",
            "PUT /v1/names/page",
            json!({"window": 50, "min_period": 50}),
        ),
        (
            "rules",
            "POST /v1/pages",
            json!({"name": "new", "window": 50, "on_channel": 1}),
        ),
    ];
    for (allowed, line, body) in cases {
        for (name, ..) in providers {
            let list = json!({"pages": [{"name": "page", "window": 50}], "prune": true});
            server.post("/v1/pages/apply", list).await.expect(200);
            assert!(put(&server, "file?window=100", "old").await.status <= 201);
            let revision = server.status("revision").await;
            let answer = ask(&client(&server, name), line, body.clone()).await;
            if allowed.contains(name) {
                assert!(
                    answer.status <= 201,
                    "{name}: {line} {body}: {}",
                    answer.json
                );
            } else {
                assert_eq!(answer.json["code"], "not_allowed", "{name}: {line} {body}");
                assert_eq!(server.status("revision").await, revision);
            }
        }
    }
}

#[tokio::test]
async fn prune_stops_at_the_prefix_and_prefixes_nest() {
    let database = Database::new().await;
    let providers = [("team", "t/", ""), ("sensor", "t/s/", "")];
    let server = start(&database, &providers, &[]).await;
    let [team, sensor] = ["team", "sensor"].map(|name| client(&server, name));
    server.register("other", 50).await;
    team.register("t/own", 50).await;
    put(&sensor, "t/s/file?window=100", "x").await.expect(201);
    sensor
        .retire("t%2Fown")
        .await
        .problem(403, "not_allowed", "t/s/");
    let prune = async |api: &Api, prefix: Value| {
        let pages = json!([{"name": "t/s/kept", "window": 50}]);
        let list = json!({"pages": pages, "prune": true, "prefix": prefix});
        api.post("/v1/pages/apply", list).await
    };
    prune(&sensor, json!("t/own"))
        .await
        .problem(403, "not_allowed", "t/s/");
    for prefix in [
        Value::Null,
        json!(""),
        json!("t/"),
        json!("t/s/"),
        json!("t/s/g"),
    ] {
        team.register("t/s/gone", 50).await;
        prune(&sensor, prefix).await.expect(200);
        assert_eq!(names(&server).await, ["other", "t/own", "t/s/kept"]);
    }
    sensor.register("t/s/gone", 50).await;
    prune(&sensor, json!("t/s/k")).await.expect(200);
    assert_eq!(
        names(&server).await.len(),
        4,
        "a longer prefix is not widened"
    );
    prune(&team, Value::Null).await.expect(200);
    assert_eq!(names(&server).await, ["other", "t/s/kept"]);
    remove(&team, "t/s/file").await.expect(200);
}

/// The texts of bad providers files, each with the line that its error names.
fn bad_files(database: &Database) -> Vec<(String, &'static str)> {
    write_file(database, &[("a", "a/", ""), ("b", "b/", "max_pages = 1")]);
    let good = fs::read_to_string(file_path(database)).unwrap();
    let sum = token_sum("b");
    vec![
        (good.replace("max_pages", "max_page"), "line 8"),
        (good.replace("max_pages = 1", "allow = ['all']"), "line 8"),
        (good.replace("max_pages = 1", "max_load = -0.5"), "line 8"),
        (
            good.replace("max_pages = 1", "max_bytes = 'much'"),
            "line 8",
        ),
        (good.replace("prefix = 'b/'", ""), "line 5"),
        (good.replace(&sum, &sum[1..]), "line 6"),
        (good.replace(&sum, "b-secret"), "line 6"),
        (good.replace(&sum, &token_sum("a")), "line 6"),
        (good.replace(&sum, &token_sum("operator")), "line 6"),
        (good.replace(&sum, &token_sum("reader")), "line 6"),
    ]
}

#[tokio::test]
async fn a_bad_file_or_no_write_token_stops_the_start() {
    let database = Database::new().await;
    write_file(&database, &[("a", "a/", "")]);
    let mut command = serve_providers(&database, &[]);
    command
        .env_remove("LACECAST_WRITE_TOKEN")
        .env_remove("LACECAST_READ_TOKEN");
    refused_start(&mut command, "write token").await;
    for (text, line) in bad_files(&database) {
        fs::write(file_path(&database), text).unwrap();
        let log = refused_start(&mut serve_providers(&database, &[]), line).await;
        assert!(
            log.contains("providers.toml") && !log.contains("-secret"),
            "{log}"
        );
    }
}

#[tokio::test]
async fn a_reload_revokes_and_grants_tokens_and_a_bad_file_changes_nothing() {
    let database = Database::new().await;
    let server = start(&database, &[("old", "p/", "")], &[]).await;
    let [old, new] = ["old", "new"].map(|name| client(&server, name));
    old.register("p/1", 50).await;
    let providers = server.read("/v1/providers").await;
    for (text, line) in bad_files(&database) {
        fs::write(file_path(&database), text).unwrap();
        reload(&server, line).await;
        assert_eq!(old.read("/v1/providers").await, providers);
    }
    old.register("p/2", 50).await;
    new.retire(1).await.problem(401, "unauthorized", "");

    write_file(&database, &[("new", "p/", "")]);
    reload(&server, "reloaded").await;
    for method in [Method::GET, Method::DELETE] {
        send(old.request(method, "/v1/pages/1"))
            .await
            .problem(401, "unauthorized", "");
    }
    new.retire(1).await.expect(200);
    let providers = new.read("/v1/providers").await["providers"].take();
    assert_eq!(
        [column(&providers, "name"), column(&providers, "pages")],
        [[json!("new")], [json!(1)]]
    );
    assert_eq!(
        server
            .metric("lacecast_provider_pages{provider=\"old\"}")
            .await,
        None
    );
    assert!(!server.process.log().contains("-secret"));
}

#[tokio::test]
async fn a_provider_without_rules_can_repeat_the_rules_of_a_page_and_cannot_drop_them() {
    let database = Database::new().await;
    let server = start(&database, &[("a", "a/", "")], &[]).await;
    let (api, line) = (client(&server, "a"), "PUT /v1/names/a/pinned");
    let mut page = json!({"window": 8, "on_channel": 2});
    ask(&server, line, page.clone()).await.expect(201);
    let dropped = ask(&api, line, json!({"window": 8})).await;
    dropped.problem(403, "not_allowed", "drop a page's min_period or on_channel");
    page["metadata"] = json!("new");
    assert_eq!(ask(&api, line, page).await.expect(200)["metadata"], "new");
}
