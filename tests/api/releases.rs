//! The two promises to users, checked against every folder `tests/release-*`.
//!
//! A release that changed the library's interface also has a `main.rs`, which cargo runs by itself.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType};
use tokio::net::UdpSocket;

use crate::harness::*;
use crate::provider_limits::assert_usage_is_recounted;
use crate::providers::start;

struct Release {
    folder: PathBuf,
}

fn entries(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    paths
}

fn releases() -> Vec<Release> {
    let mut releases = Vec::new();
    for folder in entries("tests") {
        if folder.to_str().unwrap().starts_with("tests/release-") {
            releases.push(Release { folder });
        }
    }
    assert!(
        releases.iter().any(|release| release.has("main.rs")),
        "no release pins the library"
    );
    releases
}

impl Release {
    fn has(&self, file: &str) -> bool {
        self.folder.join(file).exists()
    }

    fn text(&self, file: &str) -> String {
        fs::read_to_string(self.folder.join(file)).unwrap()
    }

    fn json(&self, file: &str) -> Value {
        serde_json::from_str(&self.text(file)).unwrap()
    }

    /// A copy of what the release stored, on the kind of database under test.
    async fn database(&self) -> Database {
        let database = Database::new().await;
        if database.location.starts_with("postgres") {
            database.run(self.text("postgres.sql").leak()).await;
        } else {
            fs::copy(self.folder.join("lacecast.db"), &database.location).unwrap();
        }
        database
    }

    async fn assert_served_whole(&self, server: &Server) {
        let stored = self.json("stored.json");
        let mut status = stored["status"].clone();
        let pages = stored["pages"].as_array().unwrap();
        let listed = pages.iter().filter(|page| is_listed(page)).count();
        // A stored page's `until` will pass one day, and that end is a change.
        if status["pages"] != listed {
            status["pages"] = listed.into();
            status.as_object_mut().unwrap().remove("revision");
        }
        assert_has_fields(&server.read("/v1/status").await, &status);
        for page in pages {
            assert_has_fields(
                &server.read(&format!("/v1/pages/{}", page["id"])).await,
                page,
            );
        }
        for (id, content) in stored["contents"].as_object().unwrap() {
            let bytes = server.get(&format!("/v1/pages/{id}/content")).await.bytes;
            assert_eq!(
                BASE64_STANDARD.encode(bytes),
                *content,
                "content of page {id}"
            );
        }
        self.assert_files_served(server).await;
    }

    async fn assert_files_served(&self, server: &Server) {
        let stored = self.json("stored.json");
        let released = stored["files"].as_array().cloned().unwrap_or_default();
        let list = server.read("/v1/files").await;
        let today = list["files"].as_array().unwrap();
        assert_eq!(today.len(), released.len(), "{list}");
        for (today, released) in today.iter().zip(&released) {
            assert_has_fields(today, released);
        }
        for (path, bytes) in self.files() {
            let answer = server.get(&format!("/v1/files/{path}")).await;
            assert!(answer.status == 200 && answer.bytes == bytes, "{path}");
        }
    }

    /// The path and the bytes of each file that was on air.
    fn files(&self) -> Vec<(String, Vec<u8>)> {
        let stored = self.json("stored.json");
        let mut files = Vec::new();
        for (path, content) in stored["file_contents"].as_object().into_iter().flatten() {
            let bytes = BASE64_STANDARD.decode(content.as_str().unwrap()).unwrap();
            files.push((path.clone(), bytes));
        }
        files
    }

    /// Sends the recorded datagrams, in bursts that the smallest socket buffer holds.
    async fn replay_air(&self, recording: &str, address: &str) {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        for (index, line) in self.text(recording).lines().enumerate() {
            let datagram = BASE64_STANDARD.decode(line).unwrap();
            socket.send_to(&datagram, address).await.unwrap();
            if index % 8 == 0 {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
    }
}

fn is_listed(page: &Value) -> bool {
    let ends_later = page["end_at"]
        .as_str()
        .is_some_and(|end| end.parse::<Timestamp>().unwrap() > Timestamp::now());
    (page["end_slot"].is_null() || ends_later) && page["file"].is_null()
}

#[track_caller]
fn assert_has_fields(today: &Value, released: &Value) {
    for (field, value) in released.as_object().unwrap() {
        assert_eq!(today.get(field), Some(value), "{field} of {released}");
    }
}

async fn assert_succeeds(arguments: &[&str]) {
    let finished = finish(&mut lacecast(arguments), "").await;
    assert_eq!(finished.code, Some(0), "{arguments:?}: {}", finished.err);
}

#[tokio::test]
async fn each_database_opens_whole_and_takes_a_new_page() {
    for release in releases() {
        let database = release.database().await;
        let mut server = Server::on(&database, &[]).await;
        release.assert_served_whole(&server).await;

        let page = server.register("after the upgrade", 40).await;
        assert_eq!(
            page["id"],
            release.json("stored.json")["pages"]
                .as_array()
                .unwrap()
                .len()
                + 1
        );
        let on_air = server
            .pages_in(number(&page["channel"]), number(&page["first_slot"]), 1)
            .await;
        assert_eq!(on_air[0]["id"], page["id"]);
        let pages = server.all_pages().await;
        server.process.stop(Signal::TERM).await;
        assert_succeeds(&["verify", "--database", &database.location]).await;
        let server = Server::on(&database, &[]).await;
        assert_eq!(server.all_pages().await, pages);
        release.assert_files_served(&server).await;
    }
}

#[tokio::test]
async fn each_database_can_be_verified_and_copied_before_any_server_has_opened_it() {
    for release in releases() {
        let database = release.database().await;
        let backup = Database::sqlite();
        let copy = Database::new().await;
        assert_succeeds(&["verify", "--database", &database.location]).await;
        assert_succeeds(&["backup", &backup.location, "--database", &database.location]).await;
        assert_succeeds(&["copy", "--from", &database.location, "--to", &copy.location]).await;
        release
            .assert_served_whole(&Server::on(&backup, &[]).await)
            .await;
        release
            .assert_served_whole(&Server::on(&copy, &[]).await)
            .await;
    }
}

#[tokio::test]
async fn a_provider_s_usage_counts_what_each_release_stored() {
    for release in releases() {
        let (database, copy) = (release.database().await, Database::new().await);
        assert_succeeds(&["copy", "--from", &database.location, "--to", &copy.location]).await;
        for database in [database, copy] {
            let server = start(&database, &[("all", "", "")], &[]).await;
            let usage = assert_usage_is_recounted(&server, "all").await;
            assert!(number(&usage["bytes"]) > 0);
        }
    }
}

async fn assert_every_file_is_received(release: &Release, recording: &str, flags: &[&str]) {
    let files = release.files();
    assert!(!files.is_empty());
    let folder = tempfile::tempdir().unwrap();
    let mut command = lacecast(&["receive", "--udp", "127.0.0.1:0"]);
    let mut receiver = Process::start(command.args(flags).arg(folder.path()));
    let address = receiver.logged("listening on ").await;
    // A receiver that gets no core for a while still loses datagrams, so the recording is repeated.
    eventually("every file has come", async || {
        release.replay_air(recording, &address).await;
        let has_come = |(path, _): &(String, _)| folder.path().join(path).exists();
        files.iter().all(has_come).then_some(())
    })
    .await;
    let ended = receiver.stop(Signal::TERM).await;
    assert!(ended.success(), "{}", receiver.log());
    for (path, bytes) in files {
        let received = fs::read(folder.path().join(&path)).unwrap();
        assert!(received == bytes, "{path}");
    }
}

#[tokio::test]
async fn the_receiver_gets_every_file_from_the_recorded_air() {
    for release in releases() {
        if !release.files().is_empty() {
            assert_every_file_is_received(&release, "air.txt", &[]).await;
        }
    }
}

#[tokio::test]
async fn the_receiver_trusts_the_signed_recordings() {
    let mut signed = releases();
    signed.retain(|release| release.has("air-signed.txt"));
    assert!(!signed.is_empty());
    for release in signed {
        let key = release.folder.join("air.pub");
        let flags = ["--trust", key.to_str().unwrap()];
        assert_every_file_is_received(&release, "air-signed.txt", &flags).await;
    }
}

#[tokio::test]
async fn a_receiver_s_state_opens_and_nothing_is_written_or_printed_again() {
    let mut releases = releases();
    releases.retain(|release| release.has("receiver-state"));
    assert!(!releases.is_empty());
    for release in releases {
        let folder = tempfile::tempdir().unwrap();
        let state = folder.path().join(".lacecast");
        fs::create_dir(&state).unwrap();
        for file in entries(release.folder.join("receiver-state")) {
            fs::copy(&file, state.join(file.file_name().unwrap())).unwrap();
        }
        let records = |state: &Path| {
            let lines = fs::read_to_string(state.join("files.jsonl")).unwrap();
            let record =
                |line| serde_json::from_str::<Value>(line).unwrap()["placed"]["file"].to_string();
            lines.lines().map(record).collect::<BTreeSet<_>>()
        };
        let before = records(&state);
        for (path, bytes) in release.files() {
            let path = folder.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        let key = release.folder.join("air.pub");
        let flags = [
            "--trust",
            key.to_str().unwrap(),
            "--pages",
            "--until-complete",
            "--json",
        ];
        let mut command = lacecast(&["receive", "--udp", "127.0.0.1:0"]);
        let mut receiver = Process::start(command.args(flags).arg(folder.path()));
        let address = receiver.logged("listening on ").await;
        let ended = eventually("the receiver is complete", async || {
            release.replay_air("air-signed.txt", &address).await;
            receiver.child.try_wait().unwrap()
        })
        .await;
        receiver.logged("\"rejected\":").await;
        let (log, printed) = (receiver.log(), receiver.child.stdout.take().unwrap());
        assert!(
            ended.success() && !log.contains("damaged") && !log.contains("received "),
            "{log}"
        );
        assert_eq!(std::io::read_to_string(printed).unwrap(), "");
        assert!(before.len() == release.files().len() && records(&state) == before);
    }
}

/// Opening the databases shows this too, but for PostgreSQL only where there is a server.
#[test]
fn no_released_postgresql_migration_is_edited() {
    for release in releases() {
        let dump = release.text("postgres.sql");
        let applied: Vec<_> = dump
            .lines()
            .filter(|line| line.contains("_sqlx_migrations VALUES"))
            .collect();
        let files = entries("migrations/postgres");
        assert!((1..=files.len()).contains(&applied.len()));
        for (row, file) in applied.into_iter().zip(files) {
            let sql = sqlx::AssertSqlSafe(fs::read_to_string(&file).unwrap()).into_sql_str();
            let migration = Migration::new(1, "".into(), MigrationType::Simple, sql, false);
            let checksum: String = migration
                .checksum
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect();
            assert!(row.contains(&checksum), "{file:?} has been edited");
        }
    }
}

/// Keys of an OpenAPI document that only describe, so that a later release may correct them.
const DESCRIPTIVE: [&str; 8] = [
    "description",
    "summary",
    "example",
    "examples",
    "info",
    "tags",
    "format",
    "minimum",
];

/// The places at which `released` has something that `today` lacks. Additions do not count.
fn losses(released: &Value, today: &Value, place: &str) -> Vec<String> {
    let mut found = Vec::new();
    match (released, today) {
        (Value::Object(released), Value::Object(today)) => {
            for (key, value) in released {
                if DESCRIPTIVE.contains(&key.as_str()) && !place.ends_with("/properties") {
                    continue;
                }
                found.extend(losses(
                    value,
                    today.get(key).unwrap_or(&Value::Null),
                    &format!("{place}/{key}"),
                ));
            }
        }
        (Value::Array(released), Value::Array(today)) => {
            for item in released {
                if !today
                    .iter()
                    .any(|other| losses(item, other, place).is_empty())
                {
                    found.push(format!("{place}: {item}"));
                }
            }
        }
        _ if released == today => {}
        // Client generators cannot send this type, so it is declared as bytes. `habits.rs` sends it
        // still.
        _ if place.contains("/v1/plan/post/requestBody/content/text/plain") => {}
        // These were wrong: no window was ever 0, and half of them are past a signed 32-bit number.
        _ if place.ends_with("/format")
            && (released, today) == (&json!("int32"), &json!("int64")) => {}
        _ if is_least_window(place) && (released, today) == (&json!(0), &json!(1)) => {}
        _ => found.push(place.to_owned()),
    }
    found
}

fn is_least_window(place: &str) -> bool {
    let field = place.strip_suffix("/minimum").unwrap_or_default();
    ["window", "/period", "/Window/oneOf"]
        .iter()
        .any(|name| field.ends_with(name))
}

/// Notes each field that a body of this schema must have.
fn required_fields(document: &Value, schema: &Value, place: &str, found: &mut BTreeSet<String>) {
    match schema {
        Value::Object(members) => {
            if let Some(reference) = schema["$ref"].as_str() {
                required_fields(
                    document,
                    document.pointer(&reference[1..]).unwrap(),
                    place,
                    found,
                );
            }
            for field in schema["required"].as_array().into_iter().flatten() {
                found.insert(format!("{place}: {field}"));
            }
            for (key, member) in members {
                required_fields(document, member, &format!("{place}/{key}"), found);
            }
        }
        Value::Array(items) => {
            for item in items {
                required_fields(document, item, place, found);
            }
        }
        _ => {}
    }
}

/// The parameters and fields that a client must send with one operation.
fn required_input(document: &Value, path: &str, method: &str) -> BTreeSet<String> {
    let operation = &document["paths"][path][method];
    let mut found = BTreeSet::new();
    for parameter in operation["parameters"].as_array().into_iter().flatten() {
        if parameter["required"] == true {
            found.insert(parameter["name"].to_string());
        }
    }
    required_fields(document, &operation["requestBody"], "body", &mut found);
    found
}

#[tokio::test]
async fn every_route_and_field_is_still_there_and_none_is_newly_required() {
    let today = Server::new(&[]).await.read("/openapi.json").await;
    for release in releases() {
        let released = release.json("openapi.json");
        assert_eq!(losses(&released, &today, ""), [""; 0]);
        for (path, operations) in released["paths"].as_object().unwrap() {
            for method in operations.as_object().unwrap().keys() {
                let required_today = required_input(&today, path, method);
                assert_eq!(
                    required_today,
                    required_input(&released, path, method),
                    "{method} {path}"
                );
            }
        }
    }
}

fn source_below(folder: &Path) -> String {
    let mut source = String::new();
    for path in entries(folder) {
        if path.is_dir() {
            source += &source_below(&path);
        } else {
            source += &fs::read_to_string(path).unwrap();
        }
    }
    source
}

/// A code that one request can provoke is provoked. The others, which need a fault or a full queue,
/// are looked for in the source.
#[tokio::test]
async fn every_error_code_is_still_given() {
    let source = source_below(Path::new("src/http"));
    for release in releases() {
        let database = release.database().await;
        let channels = release.json("stored.json")["status"]["channels"].to_string();
        let mut command = serve(
            &database,
            &["--max-channels", &channels, "--max-page-size", "64"],
        );
        let server = Server::start(command.env("LACECAST_WRITE_TOKEN", "writer")).await;
        for error in release.json("errors.json").as_array().unwrap() {
            let code = error["code"].as_str().unwrap();
            let Some(asked) = error.get("request") else {
                assert!(source.contains(&format!("\"{code}\"")), "{code}");
                continue;
            };
            let text = |field: &str| asked[field].as_str().unwrap_or_default().to_owned();
            let mut request = server
                .request(text("method").parse().unwrap(), &text("path"))
                .body(text("body"));
            for (name, value) in asked["headers"].as_object().into_iter().flatten() {
                request = request.header(name, value.as_str().unwrap());
            }
            if asked["headers"]["authorization"].is_null() {
                request = request.bearer_auth("writer");
            }
            send(request)
                .await
                .problem(number(&error["status"]) as u16, code, "");
        }
    }
}

#[tokio::test]
async fn every_command_flag_and_variable_is_still_there() {
    for release in releases() {
        for (command, names) in release.json("flags.json").as_object().unwrap() {
            let help = finish(&mut lacecast(&[command, "--help"]), "").await.out;
            // A flag counts where it heads an entry, and not where another entry mentions it.
            let headings = help
                .lines()
                .filter(|line| line.starts_with("      --") || line.starts_with("  -"));
            let flags: Vec<_> = headings
                .flat_map(|line| line.split_whitespace().take(2))
                .collect();
            let words: Vec<_> = help
                .split(|c: char| !c.is_ascii_uppercase() && c != '_')
                .collect();
            for name in names.as_array().unwrap() {
                let name = name.as_str().unwrap();
                // The list has every flag that a release's help mentions. This one is `receive`'s.
                if (command.as_str(), name) == ("transmit", "--trust") {
                    continue;
                }
                assert!(
                    flags.contains(&name) || words.contains(&name),
                    "lacecast {command} has lost {name}"
                );
            }
        }
    }
}

#[tokio::test]
async fn every_setting_is_still_known_in_a_settings_file() {
    let database = Database::sqlite();
    let path = database.folder.path().join("settings.toml");
    for release in releases() {
        for name in release.json("flags.json")["serve"].as_array().unwrap() {
            let flag = name.as_str().unwrap().strip_prefix("--");
            let Some(flag) = flag.filter(|flag| !["help", "config"].contains(flag)) else {
                continue;
            };
            // No setting takes a fraction, and only a known one gets as far as its value.
            let key = flag.replace('-', "_");
            fs::write(&path, format!("{key} = 0.5")).unwrap();
            let refused = finish(
                &mut lacecast(&["serve", "--config", path.to_str().unwrap()]),
                "",
            )
            .await;
            refused.assert_fails(2, &format!("{key} must be"));
        }
    }
}
