//! What the schedule's answers promise: that a page is sent, what a cycle holds, and where a
//! successor is.

use reqwest::Method;

use crate::harness::*;

async fn apply_one(api: &Api, page: &Value) -> Answer {
    api.post("/v1/pages/apply", json!({"pages": [page]})).await
}

#[track_caller]
fn assert_on_air(page: &Value) {
    assert!(
        number(&page["first_slot"]) < number(&page["end_slot"]),
        "{page}"
    );
}

#[tokio::test]
async fn a_page_that_would_never_be_on_air_is_refused_with_cures_that_work() {
    for route in ["/v1/pages/batch", "/v1/pages/apply"] {
        let server = Server::new(&[]).await;
        let post = async |name: &str, window: Value, until: &str| {
            let page = json!({"name": name, "window": window, "from": "60s", "until": until});
            server.post(route, json!({"pages": [page]})).await
        };
        let mut refused = 0;
        for name in ["a", "b", "c", "d", "e", "f"] {
            let revision = server.status("revision").await;
            let answer = post(name, json!("6s"), "61s").await;
            if answer.status < 300 {
                continue;
            }
            let problem = answer.problem(422, "invalid_time", "a window of at most 10 slots");
            assert_eq!(server.status("revision").await, revision);
            let (_, cure) = problem["detail"]
                .as_str()
                .unwrap()
                .split_once("until of ")
                .unwrap();
            refused += 1;
            let cured = match refused % 2 {
                0 => post(name, json!(10), "61s").await,
                _ => post(name, json!("6s"), cure.trim_end_matches(" or later")).await,
            };
            assert!(cured.status < 300, "{cured:?}");
        }
        let pages = server.all_pages().await;
        assert!(refused >= 2 && pages.len() == 6, "{refused} refused");
        pages.iter().for_each(assert_on_air);
    }
}

#[tokio::test]
async fn no_change_of_a_page_leaves_it_without_a_turn() {
    let server = Server::new(&["--slot-duration", "1h"]).await;
    let page = |name, window: u32, until| json!({"name": name, "window": window, "from": "100h", "until": until});
    for name in ["first", "second"] {
        apply_one(&server, &page(name, 32, "200h"))
            .await
            .expect(200);
    }
    // The second page starts 16 slots after the first.
    for window in [32, 64] {
        let answer = apply_one(&server, &page("second", window, "101h")).await;
        answer.problem(422, "invalid_time", "before its first turn");
    }
    assert_eq!(server.status("revision").await, 2);
}

#[tokio::test]
async fn a_name_that_is_on_air_can_be_ended_before_its_successor_starts() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "50ms"]).await;
    for name in ["a", "b", "c", "d"] {
        let first_slot = number(&server.register(name, 4).await["first_slot"]);
        server.until_slot(first_slot).await;
    }
    let mut cut_short = 0;
    for name in ["a", "b", "c", "d"] {
        let mut page = json!({"name": name, "window": "1h"});
        apply_one(&server, &page).await.expect(200);
        page["until"] = json!("5s");
        let page = apply_one(&server, &page).await.expect(200)["changes"][0]["page"].take();
        cut_short += u32::from(number(&page["first_slot"]) >= number(&page["end_slot"]));
    }
    assert!(cut_short > 0);
}

#[tokio::test]
async fn compaction_does_not_move_a_brief_page_out_of_its_span() {
    let server = Server::new(&["--slot-duration", "1h"]).await;
    let list = |names: &[&str]| {
        let pages = names.iter().map(|name| match *name {
            "brief" => json!({"name": name, "window": 2, "from": "100h", "until": "101h"}),
            _ => json!({"name": name, "window": 2, "from": "100h"}),
        });
        json!({"pages": pages.collect::<Vec<_>>(), "prune": true})
    };
    // Each channel keeps one page, and both pages have the same offset.
    for names in [&["brief", "gone", "stays"][..], &["brief", "stays"]] {
        server
            .post("/v1/pages/apply", list(names))
            .await
            .expect(200);
    }
    let round = server.post("/v1/compact", json!({})).await.expect(200);
    assert_eq!(round["channels_after"], 1);
    assert_on_air(&server.read("/v1/pages/brief").await);
}

#[tokio::test]
async fn a_cycle_keeps_an_embargo_and_says_when_it_ends() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "50ms"]).await;
    server.register("news", 2).await;
    let secret = json!({"name": "secret", "window": 2, "from": "1h"});
    let secret = server.post("/v1/pages", secret).await.expect(201);
    let schedule = server.read("/v1/channels/1/schedule").await;
    let (from, until) = (
        number(&schedule["cycle_from"]),
        number(&schedule["cycle_until"]),
    );
    assert!(number(&secret["first_slot"]) - until < 2, "{schedule}");
    for first in [from, until - 8] {
        for (slot, page) in (first..).zip(server.pages_in(1, first, 8).await) {
            assert_eq!(page["name"], schedule["cycle"][slot as usize % 2]);
        }
    }
}

#[tokio::test]
async fn the_etag_changes_when_a_page_joins_the_cycle_with_no_new_revision() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "50ms"]).await;
    let page = json!({"name": "soon", "window": 1, "from": "3s"});
    let page = server.post("/v1/pages", page).await.expect(201);
    let before = server.get("/v1/channels/1/schedule").await;
    assert_eq!(before.json["cycle"], json!([null]));
    server.until_slot(number(&page["first_slot"])).await;
    let request = server.request(Method::GET, "/v1/channels/1/schedule");
    let after = send(request.header("if-none-match", before.header("etag"))).await;
    let slots = server.read("/v1/channels/1/slots?count=1").await;
    assert_eq!(slots["schedule_etag"], after.header("etag"));
    let after = after.expect(200);
    assert_eq!(
        (&after["cycle"], &after["cycle_until"], &after["revision"]),
        (&json!(["soon"]), &json!(null), &before.json["revision"])
    );
}

#[tokio::test]
async fn a_successor_stays_on_its_channel_or_the_move_is_reported() {
    let server = Server::new(&["--pages", "config/example-pages.csv"]).await;
    let replace = async |window| {
        let arguments = ["register", "headlines", window, "--replace", "--json"];
        finish(&mut server.command(&arguments), "").await
    };
    let channel = server.read("/v1/pages/headlines").await["channel"].take();
    let stayed = replace("1.2s").await;
    assert_eq!((&stayed.json()["channel"], &*stayed.err), (&channel, ""));

    // A window of one slot needs a channel to itself.
    let list = json!({"pages": [{"name": "headlines", "window": 1}], "dry_run": true});
    let tried = server.post("/v1/pages/apply", list).await.expect(200);
    assert_eq!(tried["changes"][0]["moved_from"], channel);
    let mut apply = server.command(&["apply", "-", "--dry-run"]);
    let table = finish(&mut apply, "name,window\nheadlines,1\n").await.out;
    let moved = replace("1").await;
    let new_channel = moved.json()["channel"].take();
    assert!(
        table.contains(&format!("{channel} -> {new_channel}")),
        "{table}"
    );
    assert!(
        moved
            .err
            .contains(&format!("moves to channel {new_channel}")),
        "{}",
        moved.err
    );
}
