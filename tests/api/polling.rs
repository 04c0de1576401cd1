//! What a polling transmitter gets: every channel at once, contents, `ahead`, `due` and its name.

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;
use sqlx::{Connection, SqliteConnection};

use crate::harness::*;

/// The fields that `content=true` adds to a slot's page.
fn content_of(slot: &Value) -> Value {
    let mut page = slot["page"].clone();
    let fields = page.as_object_mut().unwrap();
    fields.retain(|field, _| field != "id" && field != "name");
    page
}

fn text(version: u64, text: &str) -> Value {
    json!({"content_version": version, "media_type": "text/plain", "content_base64": BASE64_STANDARD.encode(text)})
}

async fn put_text(server: &Server, id: u64, text: &'static str) {
    let answer = send(
        server
            .putting(id, text)
            .header("content-type", "text/plain"),
    )
    .await;
    assert!(answer.status < 300);
}

/// Registers a page that has every slot of a channel, and returns a slot that it is on air after.
async fn whole_channel(server: &Server, name: &str) -> u64 {
    number(&server.register(name, 1).await["first_slot"])
}

#[tokio::test]
async fn one_loop_gets_each_slot_of_every_channel_from_before_the_first_exists() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "20ms"]).await;
    let first = server.read("/v1/next?wait=true").await;
    assert_eq!((&first["slots"], &first["due"]), (&json!([]), &json!(true)));
    assert!(server.read("/v1/next").await.get("due").is_none());
    let starts = [
        whole_channel(&server, "a").await,
        whole_channel(&server, "b").await,
    ];
    for after in number(&first["slot"])..starts[1] + 3 {
        let answer = server
            .read(&format!("/v1/next?wait=true&after={after}"))
            .await;
        assert_eq!(
            (number(&answer["slot"]), &answer["due"]),
            (after + 1, &json!(true))
        );
        assert_eq!(column(&answer["slots"], "slot"), [after + 1; 2]);
        let pages = column(&answer["slots"], "page");
        assert_eq!(
            pages.iter().map(Value::is_object).collect::<Vec<_>>(),
            starts.map(|start| after + 1 >= start)
        );
    }
}

#[tokio::test]
async fn every_route_gives_the_latest_content_and_only_when_asked() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "20ms"]).await;
    let after = whole_channel(&server, "a").await;
    let everywhere = async |parameters: &str| {
        let all = server
            .read(&format!("/v1/next?after={after}{parameters}"))
            .await;
        let one = server
            .read(&format!("/v1/channels/1/next?after={after}{parameters}"))
            .await;
        let run = server
            .read(&format!("/v1/channels/1/slots?from={after}{parameters}"))
            .await;
        let stream = server.request(
            Method::GET,
            &format!("/v1/channels/1/stream?nocache=1{parameters}"),
        );
        let mut stream = stream.header("last-event-id", after).send().await.unwrap();
        let mut events = String::new();
        let streamed = loop {
            events += str::from_utf8(&stream.chunk().await.unwrap().unwrap()).unwrap();
            if let Some((line, _)) = events
                .split_once("data: ")
                .and_then(|(_, rest)| rest.split_once('\n'))
            {
                break serde_json::from_str(line).unwrap();
            }
        };
        let found = [&all["slots"][0], &one, &run["slots"][99], &streamed].map(content_of);
        assert!(found.iter().all(|it| *it == found[0]), "{found:?}");
        found[0].clone()
    };
    assert_eq!(
        everywhere("&content=true").await,
        json!({"content_version": 0, "media_type": null, "content_base64": null})
    );
    for (version, content) in [(1, "first"), (2, ""), (3, "third")] {
        put_text(&server, 1, content).await;
        assert_eq!(everywhere("&content=true").await, text(version, content));
        assert_eq!(everywhere("").await, json!({}));
    }
}

#[tokio::test]
async fn the_last_slots_of_a_replaced_page_have_its_successor_s_content() {
    let server = Server::new(&["--lead", "5s"]).await;
    let after = whole_channel(&server, "a").await - 1;
    put_text(&server, 1, "old").await;
    let is_final = async || (server.status("final_through").await > after).then_some(());
    eventually("the page's first slot is final", is_final).await;
    let longer = json!({"pages": [{"name": "a", "window": 2}]});
    server.post("/v1/pages/apply", longer).await.expect(200);
    put_text(&server, 2, "new").await;
    let slot = server
        .read(&format!("/v1/channels/1/next?content=true&after={after}"))
        .await;
    assert_eq!(
        (&slot["page"]["id"], content_of(&slot)),
        (&json!(1), text(2, "new"))
    );
}

#[tokio::test]
async fn ahead_holds_the_answer_and_it_has_the_content_of_that_moment() {
    let server = Server::new(&["--lead", "2s"]).await;
    let after = whole_channel(&server, "a").await;
    put_text(&server, 1, "old").await;
    let path = format!("/v1/next?wait=true&content=true&ahead=50ms&after={after}");
    let (answer, ()) = tokio::join!(server.read(&path), async {
        // The slot is final by now, and its old content is in the cache.
        server.until_slot(after - 15).await;
        put_text(&server, 1, "new").await;
    });
    let slot = &answer["slots"][0];
    assert!(slot["starts_in_us"].as_i64().unwrap() <= 50_000 && answer["due"] == true);
    assert_eq!(content_of(slot), text(2, "new"));

    // No `ahead` gives a slot away before it is final.
    let after = server.status("final_through").await + 1;
    let early = server
        .read(&format!(
            "/v1/channels/1/next?wait=true&ahead=1h&after={after}"
        ))
        .await;
    assert_eq!(
        (&early["final"], &early["due"]),
        (&json!(true), &json!(true))
    );
}

#[tokio::test]
async fn a_wait_that_is_cut_short_is_not_due() {
    let mut server = Server::new(&["--slot-duration", "1h"]).await;
    server.register("a", 1).await;
    let requests = [
        "/v1/next?wait=true&after=5",
        "/v1/channels/1/next?wait=true&after=5",
        "/v1/channels/1/next?wait=true&ahead=1s",
    ];
    let mut polls = tokio::task::JoinSet::new();
    for (name, path) in requests.iter().enumerate() {
        polls.spawn(send(
            server.request(Method::GET, &format!("{path}&transmitter={name}")),
        ));
    }
    eventually("all three are waiting", async || {
        let listed = server.read("/v1/transmitters").await;
        (column(&listed["transmitters"], "name").len() == 3).then_some(())
    })
    .await;
    server.process.stop(Signal::TERM).await;
    for answer in polls.join_all().await {
        assert_eq!(answer.expect(200)["due"], false);
    }
}

#[tokio::test]
async fn bad_parameters_of_a_poll_are_named() {
    let server = Server::new(&[]).await;
    server.register("a", 1).await;
    for (path, cause) in [
        ("/v1/next?ahead=50ms", "add wait=true"),
        ("/v1/next?wait=true&ahead=50", "not a duration"),
        ("/v1/next?after=99999999999999999", "too far"),
        ("/v1/next?transmitter=", "transmitter"),
        ("/v1/channels/1/next?content=yes", "content"),
        ("/v1/channels/1/slots?transmitter=%00", "transmitter"),
        ("/v1/channels/1/stream?transmitter=", "transmitter"),
    ] {
        server
            .get(path)
            .await
            .problem(422, "invalid_parameter", cause);
    }
    server
        .get("/v1/channels/1/next?transmitter=refused&ahead=1s")
        .await
        .expect(422);
    assert_eq!(
        server.read("/v1/status").await["air"]["state"],
        "nobody_sending"
    );
}

#[tokio::test]
async fn a_slot_is_answered_when_its_content_cannot_be_read() {
    let database = Database::sqlite();
    let server = Server::on(&database, &[]).await;
    whole_channel(&server, "cached").await;
    let after = whole_channel(&server, "not cached").await;
    put_text(&server, 1, "one").await;
    put_text(&server, 2, "two").await;
    server
        .read(&format!("/v1/channels/1/next?content=true&after={after}"))
        .await;
    let contents = async || {
        let answer = server
            .read(&format!("/v1/next?content=true&after={after}"))
            .await;
        [0, 1].map(|at| content_of(&answer["slots"][at]))
    };
    let mut connection = SqliteConnection::connect(&database.location).await.unwrap();
    let mut run = async |sql| sqlx::raw_sql(sql).execute(&mut connection).await.unwrap();

    run("ALTER TABLE contents RENAME TO away").await;
    let unavailable = json!({"content_version": 1, "media_type": null, "content_base64": null, "content_unavailable": true});
    assert_eq!(contents().await, [text(1, "one"), unavailable]);
    run("ALTER TABLE away RENAME TO contents").await;
    assert_eq!(contents().await, [text(1, "one"), text(1, "two")]);
}

#[tokio::test]
async fn a_run_of_slots_with_large_contents_ends_early() {
    let server = Server::new(&["--max-page-size", "65000"]).await;
    let from = whole_channel(&server, "a").await;
    send(server.putting(1, vec![7; 60_000])).await.expect(201);
    let run = server
        .read(&format!(
            "/v1/channels/1/slots?content=true&count=10000&from={from}"
        ))
        .await;
    let pages = column(&run["slots"], "page");
    assert_eq!(pages.len(), 256);
    assert!(
        pages
            .iter()
            .all(|page| page["content_base64"].as_str().unwrap().len() == 80_000)
    );
}

#[tokio::test]
async fn a_named_poller_is_listed_with_its_channels() {
    let server = Server::new(&[]).await;
    server
        .post("/v1/pages/batch", batch("p", [1, 1, 1]))
        .await
        .expect(201);
    for path in [
        "/v1/next?transmitter=all",
        "/v1/channels/1/next?transmitter=some",
        "/v1/channels/3/slots?transmitter=some",
        "/v1/channels/2/next?transmitter=peeking&peek=true",
    ] {
        server.read(path).await;
    }
    let stream = server.request(Method::GET, "/v1/channels/2/stream?transmitter=streaming");
    let _open = stream.send().await.unwrap();
    let listed = &server.read("/v1/transmitters").await["transmitters"];
    assert_eq!(column(listed, "name"), ["all", "some", "streaming"]);
    assert_eq!(
        column(listed, "channels"),
        [json!([1, 2, 3]), json!([1, 3]), json!([2])]
    );
    assert_eq!(column(listed, "all_channels"), [true, false, false]);
}

#[tokio::test]
async fn an_unnamed_poll_never_hides_a_named_transmitter_that_is_gone() {
    let server = Server::new(&[]).await;
    server
        .post("/v1/pages/batch", batch("p", [1, 1]))
        .await
        .expect(201);
    let after = async |request: &str| {
        server.read(request).await;
        let printed = finish(&mut server.command(&["status"]), "").await.out;
        let state = server.read("/v1/status").await["air"]["state"].take();
        (state, printed.lines().next().unwrap().to_owned())
    };
    let (state, line) = after("/v1/next").await;
    assert!(
        state == "on_air" && line.contains("polled by an unnamed client"),
        "{line}"
    );

    server
        .read("/v1/changes?transmitter=north&channels=2&stopping=true")
        .await;
    let (state, line) = after("/v1/next").await;
    assert!(
        state == "nobody_sending" && line.contains("1 of 2 channels are sent"),
        "{line}"
    );
    let unread = async |channel| {
        let series = format!("lacecast_channel_unread_seconds{{channel=\"{channel}\"}}");
        server.metric(&series).await.unwrap()
    };
    server
        .until_slot(server.status("current_slot").await + 6)
        .await;
    server.read("/v1/next").await;
    assert!(unread(2).await >= 0.5);

    let (state, line) = after("/v1/next?transmitter=south").await;
    assert!(
        state == "on_air" && line.contains("every channel"),
        "{line}"
    );
}
