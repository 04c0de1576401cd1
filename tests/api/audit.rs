//! The audit log, and the server's log of changes and refusals.

use reqwest::Method;

use crate::files::{noise, put, remove};
use crate::harness::*;

/// The entries that match the query, the oldest first, each as `action by counts names`.
async fn log(api: &Api, query: &str) -> Vec<String> {
    let answer = api.read(&format!("/v1/audit?{query}")).await;
    assert!(answer["next_cursor"].is_null());
    let line = |entry: &Value| {
        let counts = ["added", "replaced", "updated", "retired"].map(|kind| number(&entry[kind]));
        format!(
            "{} {} {counts:?} {}",
            entry["action"], entry["by"], entry["names"]
        )
        .replace('"', "")
    };
    answer["entries"]
        .as_array()
        .unwrap()
        .iter()
        .rev()
        .map(line)
        .collect()
}

async fn revisions(api: &Api, query: &str) -> Vec<u64> {
    let answer = api.read(&format!("/v1/audit?{query}")).await;
    column(&answer["entries"], "revision")
        .iter()
        .map(number)
        .collect()
}

#[tokio::test]
async fn each_change_of_the_schedule_has_one_entry_and_nothing_else_has_any() {
    let database = Database::new().await;
    let list = database.folder.path().join("pages.csv");
    std::fs::write(&list, "name,window\nfirst,1\n").unwrap();
    let server = Server::on(&database, &["--pages", list.to_str().unwrap()]).await;
    let apply = async |body: Value| server.post("/v1/pages/apply", body).await.expect(200);
    server.register("a", 4).await;
    server
        .post("/v1/pages/batch", batch("p", [4, 4]))
        .await
        .expect(201);
    let page = server
        .request(Method::PUT, "/v1/names/a")
        .json(&json!({"window": 8}));
    send(page).await.expect(200);

    // A repeat, a refusal, a dry run and new contents.
    server
        .post("/v1/pages/batch", batch("p", [4, 4]))
        .await
        .expect(200);
    server
        .post("/v1/pages/batch", batch("p", [4, 5]))
        .await
        .expect(409);
    apply(json!({"pages": [{"name": "b", "window": 8}], "dry_run": true})).await;
    send(server.putting(1, "x")).await.expect(201);
    apply(json!({"pages": [{"name": "a", "window": 8, "content_base64": "AAAA"}]})).await;

    let pages = json!([{"name": "p0", "window": 4, "metadata": 1}, {"name": "p2", "window": 9}, {"name": "a", "window": 8, "content_base64": "BBBB"}]);
    apply(json!({"pages": pages, "prune": true, "prefix": "p"})).await;
    server.retire(1).await.expect(200);
    server.retire(1).await.expect(200);
    for bytes in [10, 20, 20] {
        put(&server, "d/f?window=40", noise(1, bytes)).await;
    }
    send(server.request(Method::DELETE, "/v1/names/p2"))
        .await
        .expect(200);
    remove(&server, "d/f").await.expect(200);
    assert_eq!(
        log(&server, "").await,
        [
            "register server [1, 0, 0, 0] [first]",
            "register anonymous [1, 0, 0, 0] [a]",
            "register anonymous [2, 0, 0, 0] [p0,p1]",
            "apply anonymous [0, 1, 0, 0] [a]",
            "apply anonymous [1, 0, 1, 1] [p0,p2,p1]",
            "retire anonymous [0, 0, 0, 1] [first]",
            "put_file anonymous [1, 0, 0, 0] [d/f]",
            "put_file anonymous [0, 1, 0, 0] [d/f]",
            "retire anonymous [0, 0, 0, 1] [p2]",
            "remove_file anonymous [0, 0, 0, 1] [d/f]",
        ]
    );
    assert_eq!(log(&server, "by=server").await.len(), 1);
    assert_eq!(
        log(&server, "by=anonymous&page=1").await,
        ["retire anonymous [0, 0, 0, 1] [first]"]
    );
}

#[tokio::test]
async fn a_compaction_is_one_entry_of_its_caller() {
    let server = Server::new(&[]).await;
    server
        .post("/v1/pages/batch", batch("p", [2, 2, 2]))
        .await
        .expect(201);
    server.retire(1).await.expect(200);
    for _ in 0..2 {
        server.post("/v1/compact", json!({})).await.expect(200);
    }
    let entries = log(&server, "page=4").await;
    assert!(entries.len() == 1 && entries[0].starts_with("compact anonymous [0, 1, 0, 0]"));
    assert_eq!(log(&server, "").await.len(), 3);
}

#[tokio::test]
async fn a_page_s_entries_are_found_among_long_lists_also_in_a_backup() {
    let database = Database::new().await;
    let server = Server::on(&database, &[]).await;
    let mut made_in = Vec::new();
    for (prefix, pages) in [("a", 1), ("b", 300), ("c", 1), ("d", 1), ("e", 70)] {
        server
            .post("/v1/pages/batch", batch(prefix, vec![999; pages]))
            .await
            .expect(201);
        made_in.extend(vec![server.status("revision").await; pages]);
        send(server.putting(1, prefix)).await;
    }
    // Every third page of the 300 stays. Their ids start at 2.
    let kept = (0..300)
        .step_by(3)
        .map(|n| json!({"name": format!("b{n}"), "window": 999}));
    let list = json!({"pages": kept.collect::<Vec<_>>(), "prune": true, "prefix": "b"});
    let pruned_in = number(&server.post("/v1/pages/apply", list).await.expect(200)["revision"]);
    let newest = &server.read("/v1/audit?limit=1").await["entries"][0];
    assert_eq!(
        (
            number(&newest["retired"]),
            newest["names"].as_array().unwrap().len()
        ),
        (200, 20)
    );

    let backup = Database::sqlite();
    let arguments = ["backup", &backup.location, "--database", &database.location];
    assert_eq!(finish(&mut lacecast(&arguments), "").await.code, Some(0));
    let restored = Server::on(&backup, &[]).await;
    assert_eq!(
        restored.read("/v1/audit").await,
        server.read("/v1/audit").await
    );
    for api in [&server, &restored] {
        for id in [1, 2, 3, 62, 63, 64, 65, 127, 301, 302, 303, 304, 373] {
            let is_pruned = (2..302).contains(&id) && (id - 2) % 3 != 0;
            let mut expected = Vec::from_iter(is_pruned.then_some(pruned_in));
            expected.push(made_in[id - 1]);
            assert_eq!(
                revisions(api, &format!("page={id}")).await,
                expected,
                "page {id}"
            );
        }
        for id in [0, 374, u64::MAX] {
            assert!(revisions(api, &format!("page={id}")).await.is_empty());
        }
    }
}

#[tokio::test]
async fn the_log_comes_in_parts_and_from_a_time() {
    let server = Server::new(&[]).await;
    for number in 0..6 {
        server.register(&format!("p{number}"), 64).await;
    }
    for filter in ["", "&by=anonymous", "&since=1h"] {
        let (mut found, mut cursor) = (Vec::new(), json!(""));
        while let Some(text) = cursor.as_str() {
            let mut part = server
                .read(&format!("/v1/audit?limit=2&cursor={text}{filter}"))
                .await;
            found.push(column(&part["entries"], "revision"));
            cursor = part["next_cursor"].take();
        }
        assert_eq!(found, [[6, 5], [4, 3], [2, 1]], "{filter}");
    }
    let at = server.read("/v1/audit").await["entries"][2]["at"].take();
    assert_eq!(
        revisions(&server, &format!("since={}", at.as_str().unwrap())).await,
        [6, 5, 4]
    );
    for (query, cause) in [
        ("since=yesterday", "24h"),
        ("limit=1001", "1000"),
        ("by=%00", "by"),
        ("cursor=x", "cursor"),
    ] {
        server
            .get(&format!("/v1/audit?{query}"))
            .await
            .problem(422, "invalid_parameter", cause);
    }
}

#[tokio::test]
async fn keep_retired_deletes_old_entries() {
    let database = Database::new().await;
    let mut server = Server::on(&database, &[]).await;
    server.register("a", 8).await;
    server.retire(1).await.expect(200);
    let rows = "SELECT (SELECT count(*) FROM audit) + (SELECT count(*) FROM audit_pages)";
    assert_eq!(database.count(rows).await, 3);
    server.process.stop(Signal::TERM).await;
    let _server = Server::on(&database, &["--keep-retired", "1ms"]).await;
    eventually("the entries are gone", async || {
        (database.count(rows).await == 0).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_server_s_log_names_the_client_and_never_a_token() {
    let database = Database::new().await;
    let mut command = serve(&database, &[]);
    let mut server = Server::start(command.env("LACECAST_WRITE_TOKEN", "right-secret")).await;
    let register = |token| {
        server
            .posting("/v1/pages", json!({"name": "a", "window": 4}))
            .bearer_auth(token)
    };
    send(register("wrong-secret")).await.expect(401);
    send(register("right-secret")).await.expect(201);
    assert_eq!(
        log(&server, "").await,
        ["register operator [1, 0, 0, 0] [a]"]
    );
    server.process.logged("changed the schedule").await;
    let text = server.process.log();
    for (event, field) in [
        ("refused a change", "status=401"),
        ("changed the schedule", "by=operator"),
    ] {
        let line = text.lines().find(|line| line.contains(event)).unwrap();
        assert!(
            line.contains(field) && line.contains("client=127.0.0.1"),
            "{line}"
        );
    }
    assert!(!text.contains("secret"), "{text}");
}

#[tokio::test]
async fn a_log_that_nobody_reads_holds_up_no_change() {
    let database = Database::sqlite();
    let (unread, log) = std::io::pipe().unwrap();
    let mut process = serve(&database, &[]).stderr(log).spawn().unwrap();
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(&unread));
    let url = lines.find_map(|line| {
        let line = line.unwrap();
        Some(
            line.split_once("listening on ")?
                .1
                .split(' ')
                .next()?
                .to_owned(),
        )
    });
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();
    // These lines are twice as long together as a pipe holds.
    let registering = async {
        for number in 0..400 {
            let page = json!({"name": format!("{number:0200}"), "window": 999});
            let request = client
                .post(format!("{}/v1/pages", url.as_ref()?))
                .json(&page);
            try_send(request)
                .await
                .ok()
                .filter(|answer| answer.status == 201)?;
        }
        Some(())
    };
    let outcome = tokio::time::timeout(std::time::Duration::from_secs(60), registering).await;
    process.kill().unwrap();
    process.wait().unwrap();
    assert_eq!(outcome, Ok(Some(())));
}
