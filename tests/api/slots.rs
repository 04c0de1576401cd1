use reqwest::Method;

use crate::harness::*;

#[tokio::test]
async fn next_slots_and_cycle_agree_over_many_cycles() {
    let server = Server::new(&["--policy", "tight"]).await;
    let pages = server
        .post("/v1/pages/batch", batch("p", [3, 6, 2, 9, 18, 5, 10, 30]))
        .await
        .expect(201);
    let from = column(&pages["pages"], "first_slot")
        .iter()
        .map(number)
        .max()
        .unwrap();
    for channel in 1..=server.status("channels").await {
        let schedule = server
            .read(&format!("/v1/channels/{channel}/schedule"))
            .await;
        let length = number(&schedule["cycle_length"]);
        for (slot, page) in (from..).zip(server.pages_in(channel, from, 5 * length).await) {
            assert_eq!(page["name"], schedule["cycle"][(slot % length) as usize]);
            let mut entries = schedule["entries"].as_array().unwrap().iter();
            let holder =
                entries.find(|entry| slot % number(&entry["period"]) == number(&entry["offset"]));
            assert_eq!(page["id"], holder.unwrap_or(&json!(null))["id"]);
            if slot < from + 2 * length {
                assert_eq!(
                    server
                        .read(&format!("/v1/channels/{channel}/next?after={}", slot - 1))
                        .await["page"],
                    page
                );
            }
        }
    }
    let all = server.read("/v1/next").await;
    assert_eq!(
        all["slots"].as_array().unwrap().len() as u64,
        server.status("channels").await
    );
    assert!(all["slots"].as_array().unwrap().iter().all(
        |slot| slot["final"] == true && (1..=100_000).contains(&number(&slot["starts_in_us"]))
    ));
}

#[tokio::test]
async fn a_cycle_of_billions_is_never_laid_out() {
    let server = Server::new(&["--slot-duration", "1h"]).await;
    server.register("often", 2).await;
    let rare = server.register("rare", u32::MAX).await;
    let schedule = server.read("/v1/channels/1/schedule").await;
    assert_eq!(
        (
            &schedule["cycle_length"],
            &schedule["cycle"],
            column(&schedule["entries"], "id").len()
        ),
        (&json!(1u64 << 31), &json!(null), 2)
    );
    assert!(rare["first_at"].is_string(), "{rare}");
    // Its sibling is half a cycle away.
    let sibling = server.register("sibling", u32::MAX).await;
    assert!(
        sibling["first_at"].is_null() && number(&sibling["first_slot"]) > 1 << 30,
        "{sibling}"
    );
}

#[tokio::test]
async fn the_schedule_has_an_etag_that_follows_its_own_channel() {
    let server = Server::new(&[]).await;
    server.register("a", 2).await;
    let tag = server
        .get("/v1/channels/1/schedule")
        .await
        .header("etag")
        .to_owned();
    let status = async || {
        send(
            server
                .request(Method::GET, "/v1/channels/1/schedule")
                .header("if-none-match", &tag),
        )
        .await
        .status
    };
    server.register("elsewhere", 1).await;
    assert_eq!(status().await, 304);
    server.register("b", 2).await;
    assert_eq!(status().await, 200);
}

#[tokio::test]
async fn wait_holds_until_the_slot_is_final() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "200ms"]).await;
    server.register("a", 2).await;
    assert!(server.read("/v1/activity").await["channels"][0]["last_polled_at"].is_null());
    let after = server.status("final_through").await + 30;
    assert_eq!(
        server
            .read(&format!(
                "/v1/channels/1/next?after={}&peek=true",
                after + 100_000
            ))
            .await["final"],
        false
    );
    assert!(server.read("/v1/activity").await["channels"][0]["last_polled_at"].is_null());
    let slot = server
        .read(&format!("/v1/channels/1/next?after={after}&wait=true"))
        .await;
    assert_eq!(
        (number(&slot["slot"]), &slot["final"]),
        (after + 1, &json!(true))
    );
    assert!(server.read("/v1/activity").await["channels"][0]["last_polled_at"].is_string());
}

/// The first `count` events of channel 1's stream: name, id and data.
async fn events(server: &Server, last_id: Option<u64>, count: usize) -> Vec<(String, u64, Value)> {
    let request = last_id.into_iter().fold(
        server.request(Method::GET, "/v1/channels/1/stream"),
        |request, id| request.header("last-event-id", id),
    );
    let mut response = request.send().await.unwrap();
    let mut text = String::new();
    assert_eq!(response.headers()["content-type"], "text/event-stream");
    while text.matches("}\n\n").count() < count {
        text += str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
    }
    let events = text.split("\n\n").filter_map(|event| {
        let field = |name| event.lines().find_map(|line| line.strip_prefix(name));
        Some((
            field("event: ").unwrap_or("").to_owned(),
            field("id: ")?.parse().ok()?,
            serde_json::from_str(field("data: ")?).ok()?,
        ))
    });
    events.take(count).collect()
}

#[tokio::test]
async fn a_resumed_stream_has_no_hole_and_no_repeat() {
    let server = Server::new(&["--slot-duration", "1ms", "--lead", "100ms"]).await;
    server.register("a", 3).await;
    let mut seen = events(&server, None, 150).await;
    server.until_slot(seen[149].1 + 200).await;
    seen.extend(events(&server, Some(seen[149].1), 500).await);
    let first = seen[0].1;
    assert!(
        seen.iter()
            .zip(first..)
            .all(|((name, id, slot), expected)| name.is_empty()
                && *id == expected
                && slot["slot"] == expected)
    );
    assert_eq!(
        seen.iter()
            .map(|event| event.2["page"].clone())
            .collect::<Vec<_>>(),
        server.pages_in(1, first, 650).await
    );
}

#[tokio::test]
async fn what_is_too_old_is_named_as_gone() {
    let database = Database::new().await;
    let mut server = Server::on(&database, &[]).await;
    server.register("a", 2).await;
    server.register("b", 2).await;
    let retired = server.retire(2).await.expect(200);
    server.process.stop(Signal::TERM).await;
    database.run("UPDATE lacecast SET epoch_us = epoch_us - 3600000000; UPDATE samples SET at_s = at_s - 3600").await;

    let server = Server::on(&database, &[]).await;
    server
        .get("/v1/channels/1/slots?from=5")
        .await
        .problem(410, "slot_forgotten", "10 minutes");
    assert_eq!(
        server
            .pages_in(1, server.status("current_slot").await - 5_900, 2)
            .await
            .len(),
        2
    );
    assert_eq!(
        server.read("/v1/pages/2").await["end_slot"],
        retired["end_slot"]
    );
    let seen = events(&server, Some(4), 2).await;
    assert_eq!(
        (
            seen[0].0.as_str(),
            &seen[0].2["from"],
            number(&seen[0].2["through"]) + 1
        ),
        ("missed", &json!(5), seen[1].1)
    );
    let history = server.read("/v1/history?seconds=3600").await;
    assert_eq!(
        history["samples"][0]["pages"], 0,
        "the first run's sample is kept"
    );
}

#[tokio::test]
async fn a_tree_comes_in_bounded_parts() {
    let server = Server::new(&["--policy", "ladder:1009,2018", "--slot-duration", "1s"]).await;
    // With a start at the beginning of a cycle, the soonest offsets are the lowest.
    let epoch: jiff::Timestamp = server.read("/v1/status").await["epoch"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let mut pages = batch("p", [2018].into_iter().chain([1009; 70]));
    for page in pages["pages"].as_array_mut().unwrap() {
        page["from"] = json!(epoch + jiff::SignedDuration::from_secs(2018));
    }
    server.post("/v1/pages/batch", pages).await.expect(201);
    let root = server.read("/v1/channels/1/tree?depth=1").await["root"].take();
    assert_eq!(
        (
            &root["arity"],
            column(&root["children"], "kind").len(),
            &root["next_from"]
        ),
        (&json!(1009), 64, &json!(64))
    );
    assert_eq!(
        (
            &root["children"][0]["kind"],
            &root["children"][0]["children"]
        ),
        (&json!("split"), &json!(null))
    );
    let rest = server.read("/v1/channels/1/tree?from=64").await["root"]["children"].take();
    assert_eq!(
        (
            &rest[6]["page"]["name"],
            &rest[7]["kind"],
            &rest[7]["count"],
            &rest[8]
        ),
        (&json!("p70"), &json!("open"), &json!(938), &json!(null))
    );
    let split = server
        .read("/v1/channels/1/tree?period=1009&offset=0")
        .await["root"]
        .take();
    assert_eq!(
        (
            column(&split["children"], "kind"),
            column(&split["children"], "offset")
        ),
        (
            vec![json!("page"), json!("open")],
            vec![json!(0), json!(1009)]
        )
    );
    server
        .get("/v1/channels/1/tree?period=7")
        .await
        .problem(404, "unknown_node", "period 7");
}
