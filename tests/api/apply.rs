//! Applying a list, and what else may come with a page: content, a start and an end.

use std::fs;

use crate::harness::*;

const FAST: [&str; 4] = ["--slot-duration", "10ms", "--lead", "50ms"];

/// Each change as its action and name.
fn summary(applied: &Value) -> Vec<String> {
    let changes = applied["changes"].as_array().unwrap().iter();
    changes
        .map(|change| format!("{} {}", change["action"], change["name"]).replace('"', ""))
        .collect()
}

async fn apply(api: &Api, request: &Value) -> Value {
    api.post("/v1/pages/apply", request).await.expect(200)
}

async fn content_of(api: &Api, page: &Value) -> Vec<u8> {
    api.get(&format!("/v1/pages/{}/content", page["id"]))
        .await
        .bytes
}

#[tokio::test]
async fn a_list_is_applied_whole_and_once() {
    let server = Server::new(&[]).await;
    let first = json!({"pages": [
        {"name": "x/keep", "window": 4},
        {"name": "x/move", "window": 8, "metadata": {"a": 1}, "content_base64": "aGk=", "media_type": "text/plain"},
        {"name": "x/edit", "window": 8},
        {"name": "x/drop", "window": 8},
        {"name": "other", "window": 8},
    ]});
    assert_eq!(summary(&apply(&server, &first).await).len(), 5);
    let again = apply(&server, &first).await;
    assert_eq!(
        (
            summary(&again).len(),
            &again["unchanged"],
            &again["revision"]
        ),
        (0, &json!(5), &json!(1))
    );

    let mut second = json!({"prefix": "x/", "dry_run": true, "pages": [
        {"name": "x/keep", "window": "400ms"},
        {"name": "x/move", "window": 20},
        {"name": "x/edit", "window": 8, "content_base64": "bmV3"},
        {"name": "x/new", "window": 1},
    ]});
    assert_eq!(apply(&server, &second).await["unlisted"], 1);
    second["prune"] = json!(true);
    let tried = apply(&server, &second).await;
    assert_eq!(server.status("revision").await, 1);
    second["dry_run"] = json!(false);
    let applied = apply(&server, &second).await;
    for answer in [&tried, &applied] {
        assert_eq!(
            summary(answer),
            [
                "replaced x/move",
                "updated x/edit",
                "added x/new",
                "retired x/drop"
            ]
        );
        assert_eq!(
            ["channels_before", "channels", "unchanged"].map(|field| number(&answer[field])),
            [1, 2, 1]
        );
    }

    let successor = &applied["changes"][0]["page"];
    assert_eq!(
        (&successor["replaces"], &successor["metadata"]),
        (&json!(2), &json!({"a": 1}))
    );
    assert_eq!(content_of(&server, successor).await, b"hi");
    let old = server.read("/v1/pages/2").await;
    assert_eq!(old["replaced_by"], successor["id"]);
    assert!(number(&old["end_slot"]) <= number(&successor["first_slot"]));
    assert_eq!(
        column(&server.all_pages().await.into(), "name"),
        ["x/keep", "x/edit", "other", "x/move", "x/new"]
    );
    send(server.putting(2, "late"))
        .await
        .problem(409, "page_retired", "replaced by page 6");
    server
        .retire(2)
        .await
        .problem(409, "page_retired", "replaced by page 6");
}

#[tokio::test]
async fn a_list_that_cannot_be_applied_changes_nothing_and_says_why() {
    let server = Server::new(&["--max-channels", "1"]).await;
    server
        .post("/v1/pages/batch", batch("p", [2, 4, 4]))
        .await
        .expect(201);
    server
        .until_slot(number(&server.read("/v1/pages/1").await["first_slot"]))
        .await;
    let before = server.all_pages().await;
    let edit = json!({"name": "p2", "window": 4, "metadata": 1});
    for (page, status, code, cause) in [
        (json!({"name": "p1", "window": 3}), 409, "no_capacity", "4"),
        (
            json!({"name": "p2", "window": 5}),
            409,
            "name_taken",
            "earlier page",
        ),
        (
            json!({"name": "p0", "window": 2, "from": "2100-01-01T00:00:00Z"}),
            409,
            "page_started",
            "on air already",
        ),
        (
            json!({"name": "p0", "window": 2, "from": "1h"}),
            409,
            "page_started",
            "on air already",
        ),
        (
            json!({"name": "p0", "window": 2, "until": "soon"}),
            422,
            "invalid_time",
            "soon",
        ),
        (
            json!({"name": "n", "window": 2, "from": "2h", "until": "1h"}),
            422,
            "invalid_time",
            "until",
        ),
        (
            json!({"name": "p0", "window": 2, "content_base64": "*"}),
            422,
            "invalid_content",
            "base64",
        ),
        (
            json!({"name": "p0", "window": 2, "content_base64": "AAAA".repeat(401)}),
            413,
            "too_large",
            "1200",
        ),
    ] {
        let answer = server
            .post("/v1/pages/apply", json!({"pages": [edit, page]}))
            .await;
        let problem = answer.problem(status, code, cause);
        assert_eq!(problem["index"], 1);
        assert!(code != "no_capacity" || problem["shortest_window"] == 4);
    }
    server
        .post("/v1/pages/apply", json!({"pages": [], "prune": true}))
        .await
        .problem(422, "empty_list", "pruning");
    server
        .post("/v1/pages", json!({"name": "p0", "window": 3}))
        .await
        .problem(409, "name_taken", "register --replace or lacecast apply");
    assert_eq!(server.all_pages().await, before);
}

#[tokio::test]
async fn content_comes_with_the_registration() {
    let server = Server::new(&[]).await;
    let mut page =
        json!({"name": "a", "window": 4, "content_base64": "aGk=", "media_type": "text/x-a"});
    let pages = json!({"pages": [page, {"name": "b", "window": 4, "content_base64": ""}]});
    let registered = server.post("/v1/pages/batch", pages).await.expect(201);
    assert_eq!(column(&registered["pages"], "content_version"), [1, 1]);
    let stored = server.get("/v1/pages/1/content").await;
    assert_eq!(
        (stored.header("content-type"), &stored.bytes[..]),
        ("text/x-a", &b"hi"[..])
    );
    server.post("/v1/pages", &page).await.expect(200);
    page["content_base64"] = json!("aG8=");
    server
        .post("/v1/pages", &page)
        .await
        .problem(409, "name_taken", "page 1");
    assert_eq!(server.status("revision").await, 1);
}

#[tokio::test]
async fn a_page_starts_and_ends_by_itself_across_a_crash_and_frees_its_leaf() {
    let database = Database::new().await;
    let arguments = [&FAST[..], &["--max-channels", "1"]].concat();
    let server = Server::on(&database, &arguments).await;
    let request = json!({"name": "brief", "window": 1, "from": "1500ms", "until": "3s"});
    let asked_in = server.status("current_slot").await;
    let brief = server.post("/v1/pages", &request).await.expect(201);
    let [first, end] = ["first_slot", "end_slot"].map(|field| number(&brief[field]));
    assert!(
        first >= asked_in + 150 && (first + 150..first + 160).contains(&end),
        "{brief}"
    );
    assert_eq!(server.post("/v1/pages", &request).await.expect(200), brief);
    drop(server);

    let server = Server::on(&database, &arguments).await;
    assert_eq!(
        server.pages_in(1, first - 1, 2).await,
        [json!(null), json!({"id": 1, "name": "brief"})]
    );
    assert_eq!(
        server.pages_in(1, end - 1, 2).await,
        [json!({"id": 1, "name": "brief"}), json!(null)]
    );
    server.until_slot(end).await;
    eventually("it is no longer listed", async || {
        server.all_pages().await.is_empty().then_some(())
    })
    .await;
    assert!(number(&server.register("brief", 1).await["first_slot"]) >= end);
}

#[tokio::test]
async fn a_long_window_on_an_empty_channel_is_on_air_at_once() {
    let server = Server::new(&[]).await;
    let page = server.register("rare", "30min").await;
    assert!(
        number(&page["first_slot"]) <= server.status("final_through").await + 10,
        "{page}"
    );
}

#[tokio::test]
async fn the_commands_apply_a_file_and_replace_a_page() {
    let database = Database::sqlite();
    let server = Server::on(&database, &[]).await;
    let run = async |arguments: &[&str]| finish(&mut server.command(arguments), "").await;
    let list = database.folder.path().join("pages.csv");
    let list = list.to_str().unwrap();
    fs::write(database.folder.path().join("b.bin"), [0xff, 0]).unwrap();
    fs::write(list, "name,window,content,file,until\na,1s,\"Sunny, 21\",,\nb,2s,,b.bin,1h\nc,3s,,,2020-01-01T00:00:00Z\n").unwrap();
    let out = run(&["apply", list]).await.out;
    assert!(
        out.contains(
            "2 added, 0 replaced, 0 updated, 0 retired, 1 unchanged. Channels: 0 before, 1 after."
        ),
        "{out}"
    );
    assert!(out.contains("until has passed: 1 page"), "{out}");
    let pages = server.all_pages().await;
    assert_eq!(content_of(&server, &pages[0]).await, b"Sunny, 21");
    assert_eq!(content_of(&server, &pages[1]).await, [0xff, 0]);
    assert!(pages[1]["end_at"].is_string());

    fs::write(list, "name,window\na,5s\n").unwrap();
    let tried = run(&["apply", list, "--dry-run"]).await.out;
    assert!(
        tried.contains("1 replaced") && tried.contains("On air and not listed: 1 page"),
        "{tried}"
    );
    assert_eq!(run(&["apply", list]).await.out, tried);
    let replaced = run(&["register", "a", "7s", "--replace", "--json"])
        .await
        .json();
    assert_eq!(
        (&replaced["window"], &replaced["replaces"]),
        (&json!(70), &json!(3))
    );
    assert_eq!(content_of(&server, &replaced).await, b"Sunny, 21");

    let revision = server.status("revision").await;
    for (text, cause) in [
        ("name,window,file\na,1s,\nb,1s,gone.txt\n", "line 3"),
        (
            "name,window,file,content\na,1s,b.bin,x\n",
            "line 2: the content is given twice",
        ),
        ("name,window,until\na,1s,tomorrow\n", "line 2: until"),
        ("name,window\n", "no pages"),
    ] {
        fs::write(list, text).unwrap();
        run(&["apply", list, "--prune"])
            .await
            .assert_fails(2, cause);
    }
    assert_eq!(server.status("revision").await, revision);
}

#[tokio::test]
async fn compaction_gives_channels_back_when_asked() {
    let server = Server::new(&FAST).await;
    let run = async |arguments: &[&str]| finish(&mut server.command(arguments), "").await;
    server
        .post("/v1/pages/batch", batch("p", [8; 32]))
        .await
        .expect(201);
    send(server.putting(32, "kept")).await.expect(201);
    let kept =
        [0, 1, 2, 3, 8, 16, 31].map(|index| json!({"name": format!("p{index}"), "window": 8}));
    assert_eq!(
        apply(&server, &json!({"pages": kept, "prune": true})).await["channels"],
        4
    );
    assert!(run(&["status"]).await.out.contains("lacecast compact"));

    let tried = server
        .post("/v1/compact", json!({"dry_run": true}))
        .await
        .expect(200);
    assert_eq!(
        ["channels_before", "channels_after", "replaced"].map(|field| number(&tried[field])),
        [4, 1, 3]
    );
    assert_eq!(server.status("channels").await, 4);
    assert_eq!(
        run(&["compact"]).await.out,
        "Replaced 3 pages. Channels: 4 before, 1 after.\n"
    );
    assert_eq!(server.status("channels").await, 1);
    let moved = server.read("/v1/pages?name=p31").await["pages"][0].take();
    assert_eq!(
        (&moved["replaces"], &moved["channel"]),
        (&json!(32), &json!(1))
    );
    assert_eq!(content_of(&server, &moved).await, b"kept");
    assert!(!run(&["status"]).await.out.contains("lacecast compact"));
}

#[tokio::test]
async fn compaction_does_not_wait_for_a_page_that_has_not_started() {
    // Its new leaf comes round before its old one in one case, and after it in the other.
    for retired in [3, 4] {
        let server = Server::new(&FAST).await;
        let waiting = json!({"name": "waiting", "window": 2, "from": "30d"});
        server.post("/v1/pages", waiting).await.expect(201);
        server
            .post("/v1/pages/batch", batch("p", [2; 3]))
            .await
            .expect(201);
        server.retire(2).await.expect(200);
        server.retire(retired).await.expect(200);
        let round = server.post("/v1/compact", json!({})).await.expect(200);
        assert_eq!(server.read("/v1/pages/waiting").await["replaces"], 1);
        assert!(number(&round["done_slot"]) < server.status("final_through").await + 100);
    }
}
