//! The change feed, as a client that keeps a copy of the schedule uses it.

use std::collections::BTreeMap;

use crate::harness::*;

#[derive(Default)]
struct Copy {
    pages: BTreeMap<u64, Value>,
    /// What to ask next.
    position: String,
}

impl Copy {
    /// Takes one part, and returns it.
    async fn advance(&mut self, api: &Api, query: &str) -> Value {
        let part = api
            .read(&format!("/v1/changes?{}&{query}", self.position))
            .await;
        for page in part["changes"].as_array().unwrap() {
            self.pages.insert(number(&page["id"]), page.clone());
        }
        self.position = match part["next_cursor"].as_str() {
            Some(cursor) => format!("cursor={cursor}"),
            None => format!(
                "since={}&past={}",
                part["revision"],
                part["past"].as_str().unwrap()
            ),
        };
        assert_eq!(
            part["next_cursor"].is_null(),
            part["final_through"].is_u64()
        );
        part
    }

    async fn catch_up(&mut self, api: &Api, query: &str) {
        while !self.advance(api, query).await["next_cursor"].is_null() {}
    }

    async fn ask(&self, api: &Api) -> Answer {
        api.get(&format!("/v1/changes?{}", self.position)).await
    }

    async fn assert_matches(&self, api: &Api) {
        let live: Vec<_> = self
            .pages
            .values()
            .filter(|page| page["end_slot"].is_null())
            .collect();
        let listed = api.all_pages().await;
        assert_eq!(live.len(), listed.len());
        for (ours, theirs) in live.into_iter().zip(listed) {
            for field in [
                "id",
                "name",
                "window",
                "channel",
                "period",
                "offset",
                "first_slot",
                "content_version",
            ] {
                assert_eq!(ours[field], theirs[field]);
            }
        }
    }
}

/// Changes the schedule between any two parts, and asks the servers in turn.
pub async fn follow_through_changes(apis: &[&Api]) {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut copy = Copy::default();
    apis[0]
        .post("/v1/pages/batch", batch("p", [50; 30]))
        .await
        .expect(201);
    for round in 0..60 {
        let writer = apis[rng.usize(..apis.len())];
        for change in 0..rng.u8(..4) {
            let id = rng.u64(1..=30 + round);
            match rng.u8(..3) {
                0 => writer.retire(id).await,
                1 => send(writer.putting(id, "x")).await,
                _ => {
                    writer
                        .post(
                            "/v1/pages/batch",
                            batch(&format!("{round}-{change}-"), [40, 60]),
                        )
                        .await
                }
            };
        }
        let part = copy.advance(apis[rng.usize(..apis.len())], "limit=4").await;
        assert!(part["changes"].as_array().unwrap().len() <= 4);
    }
    // An empty batch is answered from the latest revision.
    apis[0]
        .post("/v1/pages/batch", json!({"pages": []}))
        .await
        .expect(200);
    copy.catch_up(apis[0], "limit=4").await;
    copy.assert_matches(apis[0]).await;
}

#[tokio::test]
async fn a_copy_that_follows_the_feed_ends_up_right() {
    let server = Server::new(&[]).await;
    follow_through_changes(&[&server]).await;
}

#[tokio::test]
async fn a_change_costs_one_record_and_ends_the_wait_for_it() {
    let server = Server::new(&[]).await;
    server
        .post("/v1/pages/batch", batch("p", [2; 300]))
        .await
        .expect(201);
    let mut copy = Copy::default();
    copy.catch_up(&server, "").await;
    let idle = copy.advance(&server, "wait=30ms").await;
    assert!(
        idle["changes"] == json!([]) && number(&idle["held_us"]) >= 30_000,
        "{idle}"
    );
    assert_eq!(
        (&idle["lead_slots"], &idle["last_channel"]),
        (&json!(5), &json!(150))
    );

    let change = async {
        eventually("it waits", async || {
            (server.metric("lacecast_streams").await == Some(1.0)).then_some(())
        })
        .await;
        send(server.putting(7, "hi")).await.expect(201);
    };
    let (part, ()) = tokio::join!(copy.advance(&server, "wait=true&content=true"), change);
    assert_eq!(column(&part["changes"], "content_base64"), ["aGk="]);

    server.retire(1).await.expect(200);
    server.register("heir", 2).await;
    server.retire(9).await.expect(200);
    assert_eq!(
        column(&server.read("/v1/changes?since=2").await["changes"], "id"),
        [1, 9, 301]
    );
    assert_eq!(
        column(
            &copy.advance(&server, "channels=1-4").await["changes"],
            "id"
        ),
        [1, 301]
    );
    for query in [
        "wait=soon",
        "channels=0",
        "channels=3-2",
        "cursor=1-2",
        "since=1&past=x",
        "limit=10001",
        "transmitter=",
    ] {
        server
            .get(&format!("/v1/changes?{query}"))
            .await
            .problem(422, "invalid_parameter", "");
    }
}

#[tokio::test]
async fn a_part_is_bounded_in_bytes_too() {
    let server = Server::new(&["--max-page-size", "65000"]).await;
    server
        .post("/v1/pages/batch", batch("p", [100; 70]))
        .await
        .expect(201);
    for id in 1..=70 {
        send(server.putting(id, vec![id; 65_000])).await.expect(201);
    }
    let mut copy = Copy::default();
    assert_eq!(
        column(
            &copy.advance(&server, "content=true").await["changes"],
            "id"
        )
        .len(),
        64
    );
    copy.catch_up(&server, "content=true").await;
    assert!(
        copy.pages.len() == 70
            && copy
                .pages
                .values()
                .all(|page| page["content_base64"].is_string())
    );
}

#[tokio::test]
async fn a_restart_keeps_the_past_and_a_restore_does_not() {
    let database = Database::new().await;
    let backup = Database::sqlite();
    let server = Server::on(&database, &[]).await;
    let mut early = Copy::default();
    let mut copy = Copy::default();
    server.register("kept", 2).await;
    early.catch_up(&server, "").await;
    finish(
        &mut lacecast(&["backup", &backup.location, "--database", &database.location]),
        "",
    )
    .await;
    server.register("lost", 1_000).await;
    copy.catch_up(&server, "").await;
    drop(server);

    let server = Server::on(&database, &[]).await;
    server.register("later", 2).await;
    assert_eq!(
        column(&copy.ask(&server).await.expect(200)["changes"], "name"),
        ["later"]
    );
    early
        .ask(&server)
        .await
        .problem(410, "changes_forgotten", "snapshot");
    assert_eq!(
        column(&server.read("/v1/changes?since=0").await["changes"], "id"),
        [1, 2, 3]
    );

    let restored = Server::on(&backup, &[]).await;
    early.ask(&restored).await.expect(200);
    for name in ["same revision", "later revision", "end"] {
        copy.ask(&restored)
            .await
            .problem(410, "another_past", "revision 2");
        restored.register(name, 1_000).await;
    }
}

#[tokio::test]
async fn reports_are_listed_and_bounded() {
    let server = Server::new(&[]).await;
    server
        .post("/v1/pages/batch", batch("p", [1; 3]))
        .await
        .expect(201);
    server.read("/v1/changes?transmitter=north&channels=2-9&sent=7&late_slots=3&skipped_slots=2&not_final=1").await;
    let mut listed = server.read("/v1/transmitters").await["transmitters"][0].take();
    assert!(listed["last_heard_at"].take().is_string());
    assert_eq!(
        listed,
        json!({"name": "north", "channels": [2, 3], "all_channels": false, "last_heard_at": null, "sent": 7, "extras": 0, "sent_bytes": 0, "extra_bytes": 0, "late_slots": 3, "skipped_slots": 2, "not_final": 1, "clock_steps": 0})
    );
    assert_eq!(
        server
            .metric("lacecast_transmitter_skipped_slots_total{transmitter=\"north\"}")
            .await,
        Some(2.0)
    );
    let polled = column(
        &server.read("/v1/activity").await["channels"],
        "last_polled_at",
    );
    assert_eq!(
        polled.iter().map(Value::is_string).collect::<Vec<_>>(),
        [false, true, true]
    );

    for number in 0..1_000 {
        server
            .read(&format!("/v1/changes?since=1&transmitter={number}"))
            .await;
    }
    let names = column(
        &server.read("/v1/transmitters").await["transmitters"],
        "name",
    );
    assert!(names.len() == 1_000 && !names.contains(&json!("north")));
}
