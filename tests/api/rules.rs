//! `min_period` and `on_channel` over HTTP.

use jiff::Timestamp;

use crate::harness::*;

async fn apply(server: &Server, page: Value) -> Value {
    let answer = server.post("/v1/pages/apply", json!({"pages": [page]}));
    answer.await.expect(200)["changes"][0].clone()
}

/// The seconds from the last full hour to a page's first broadcast.
fn seconds_past_the_hour(page: &Value) -> i64 {
    let first_at: Timestamp = page["first_at"].as_str().unwrap().parse().unwrap();
    first_at.as_second() % 3_600
}

#[tokio::test]
async fn rules_are_obeyed_given_back_and_kept_over_a_restart() {
    let database = Database::new().await;
    let mut server = Server::on(&database, &[]).await;
    let plain = server.register("plain", 7).await;
    assert!(plain["min_period"].is_null() && plain.get("on_channel") == Some(&Value::Null));
    assert!(server.status("channel_bound").await > 0);

    let asked = json!({"name": "a", "window": "3s", "min_period": "100%", "on_channel": 3});
    let page = server.post("/v1/pages", &asked).await.expect(201);
    let fields = ["period", "min_period", "channel", "on_channel"];
    assert_eq!(fields.map(|field| number(&page[field])), [30, 30, 3, 3]);
    assert_eq!(server.post("/v1/pages", &asked).await.expect(200), page);
    server
        .post("/v1/pages", json!({"name": "a", "window": "3s"}))
        .await
        .problem(409, "name_taken", "differs");
    // The channel in between exists, and is empty.
    assert_eq!(server.read("/v1/channels/2").await["pages"], 0);

    let before = server.all_pages().await;
    server.process.stop(Signal::KILL).await;
    let server = Server::on(&database, &[]).await;
    assert_eq!(server.all_pages().await, before);
    assert!(server.read("/v1/status").await["channel_bound"].is_null());
}

#[tokio::test]
async fn a_refusal_names_the_rule_and_what_would_fit() {
    let server = Server::new(&["--max-channels", "2", "--slot-duration", "10ms"]).await;
    server
        .post("/v1/pages/batch", batch("p", [1, 2, 4]))
        .await
        .expect(201);
    for (mut page, status, code, cause) in [
        (
            json!({"window": "33ms", "min_period": "100%"}),
            422,
            "invalid_window",
            "33ms is not a whole number of 10ms slots",
        ),
        (
            json!({"window": 8, "min_period": 9}),
            422,
            "invalid_window",
            "longer than the window",
        ),
        (
            json!({"window": 8, "min_period": true}),
            422,
            "invalid_window",
            "min_period",
        ),
        (
            json!({"window": 8, "on_channel": 3}),
            422,
            "invalid_channel",
            "from 1 to 2",
        ),
        (
            json!({"window": 8, "on_channel": 1001}),
            422,
            "invalid_channel",
            "on_channel",
        ),
        (
            json!({"window": 8, "on_channel": 1}),
            409,
            "no_capacity",
            "or use channel 2",
        ),
        (
            json!({"window": 3, "on_channel": 2}),
            409,
            "no_capacity",
            "fits there now is 4 slots",
        ),
        (
            json!({"window": 10, "min_period": 9}),
            409,
            "no_capacity",
            "lower min_period to 8, or ask for a window of 12",
        ),
    ] {
        page["name"] = "x".into();
        server
            .post("/v1/pages", page)
            .await
            .problem(status, code, cause);
    }
    assert_eq!(server.status("pages").await, 3);
}

#[tokio::test]
async fn an_exact_page_goes_out_on_the_hour_and_stays_there() {
    let server = Server::new(&["--slot-duration", "1s"]).await;
    let hourly = |name: &str, window: &str, from: &str| json!({"name": name, "window": window, "min_period": "100%", "from": from});
    let mut seconds = Vec::new();
    // The last time is before the database's slot 0.
    for (name, from) in [
        ("a", "2090-01-01T10:00:00Z"),
        ("b", "2090-01-01T10:00:00Z"),
        ("c", "2001-01-01T10:15:30Z"),
    ] {
        let page = server.post("/v1/pages", hourly(name, "1h", from)).await;
        seconds.push(seconds_past_the_hour(&page.expect(201)));
    }
    assert_eq!(seconds, [0, 1, 930]);
    assert_eq!(server.status("channels").await, 1);

    let later = apply(&server, hourly("a", "1h", "2090-01-01T11:20:00Z")).await;
    assert_eq!(later["action"], "replaced");
    assert_eq!(later["page"]["first_at"], "2090-01-01T11:20:00Z");
    let slower = apply(&server, hourly("c", "2h", "2001-01-01T10:15:30Z")).await;
    assert_eq!(slower["page"]["period"], 7_200);
    assert_eq!(seconds_past_the_hour(&slower["page"]), 930);
    assert!(
        apply(&server, hourly("c", "2h", "2001-01-01T10:15:30Z"))
            .await
            .is_null()
    );
}

#[tokio::test]
async fn an_exact_page_keeps_its_phase_unless_it_gets_a_new_start() {
    let server = Server::new(&["--slot-duration", "1s"]).await;
    let mut page = json!({"name": "a", "window": "1h", "min_period": "100%"});
    page["from"] = "2090-01-01T10:00:00Z".into();
    server.post("/v1/pages", &page).await.expect(201);
    page["from"] = "2001-01-01T10:20:00Z".into();
    let started = apply(&server, page.clone()).await["page"].take();
    assert_eq!(seconds_past_the_hour(&started), 1_200);
    // A client may send back the record's `from_at`, which is the epoch here, or leave it out.
    for (channel, from) in [(2, &started["from_at"]), (3, &Value::Null)] {
        (page["on_channel"], page["from"]) = (channel.into(), from.clone());
        let moved = apply(&server, page.clone()).await["page"].take();
        assert_eq!(moved["channel"], channel);
        assert_eq!(seconds_past_the_hour(&moved), 1_200);
    }
}

#[tokio::test]
async fn a_changed_rule_makes_a_successor() {
    let server = Server::new(&[]).await;
    server.register("a", 10).await;
    for (rules, period, channel, moved_from) in [
        (json!({"min_period": 9}), 9..=10, 1, None),
        (
            json!({"min_period": 10, "on_channel": 2}),
            10..=10,
            2,
            Some(1),
        ),
        (json!({}), 1..=10, 2, None),
    ] {
        let mut page = rules.clone();
        (page["name"], page["window"]) = ("a".into(), 10.into());
        let change = apply(&server, page.clone()).await;
        assert_eq!(
            (&change["action"], change["moved_from"].as_u64()),
            (&json!("replaced"), moved_from)
        );
        let successor = &change["page"];
        assert!(period.contains(&number(&successor["period"])) && successor["channel"] == channel);
        assert!(
            ["min_period", "on_channel"]
                .iter()
                .all(|rule| successor[rule] == rules[rule])
        );
        assert!(apply(&server, page).await.is_null());
    }
}

#[tokio::test]
async fn compaction_leaves_pages_with_rules_where_they_are() {
    let server = Server::new(&[]).await;
    let pages = json!({"pages": [
        {"name": "plain", "window": 4},
        {"name": "two", "window": 64, "on_channel": 2},
        {"name": "three", "window": 64, "on_channel": 3},
    ]});
    server.post("/v1/pages/batch", pages).await.expect(201);
    let done = server.post("/v1/compact", json!({})).await.expect(200);
    assert_eq!(
        (number(&done["replaced"]), number(&done["channels_after"])),
        (1, 2)
    );
    let pages = Value::from(server.all_pages().await);
    assert_eq!(column(&pages, "id"), [2, 3, 4]);
}
