//! What still fits, sorted lists of pages, and whether a transmitter has ever been heard.

use crate::harness::*;
use crate::providers::{client, start};

/// Asserts that exactly the windows from `shortest_window` up are accepted, and that exactly `fits`
/// pages of `window` are. Those pages stay.
async fn check_capacity(api: &Api, prefix: &str, window: u32, one_by_one: bool) {
    let capacity = api.read(&format!("/v1/capacity?window={window}")).await;
    let shortest = capacity["shortest_window"].as_u64();
    let near = shortest.map_or([1; 3], |slots| [slots.max(2) - 1, slots, slots + 1]);
    for slots in near.into_iter().chain([window.into(), u32::MAX.into()]) {
        let list = json!({"pages": [{"name": format!("{prefix}tried"), "window": slots}], "dry_run": true});
        let is_accepted = api.post("/v1/pages/apply", list).await.status == 200;
        assert_eq!(
            is_accepted,
            shortest.is_some_and(|it| slots >= it),
            "{slots} {capacity}"
        );
    }
    let fits = number(&capacity["fits"]) as usize;
    if one_by_one {
        for nth in 0..fits {
            api.register(&format!("{prefix}{nth}"), window).await;
        }
    } else if fits > 0 {
        api.post("/v1/pages/batch", batch(prefix, vec![window; fits]))
            .await
            .expect(201);
    }
    let one_more = json!({"name": format!("{prefix}more"), "window": window});
    let status = api.post("/v1/pages", one_more).await.status;
    assert!([409, 422].contains(&status), "{status} {capacity}");
}

#[tokio::test]
async fn exactly_what_the_capacity_says_is_accepted_under_each_policy() {
    let mut rng = fastrand::Rng::with_seed(40);
    for policy in ["dynamic", "tight", "fixed:3", "ladder:3,6,24,48"] {
        let server = Server::new(&["--policy", policy, "--max-channels", "3"]).await;
        for round in 0..8 {
            for nth in 0..rng.u32(..12) {
                let page = json!({"name": format!("{round}:{nth}"), "window": rng.u32(2..40)});
                server.post("/v1/pages", page).await;
            }
            let capacity = server.read("/v1/capacity").await;
            let status = server.read("/v1/status").await;
            assert_eq!(status["shortest_window"], capacity["shortest_window"]);
            check_capacity(
                &server,
                &format!("{round}/"),
                rng.u32(2..50),
                round % 2 == 0,
            )
            .await;
            let mut kept = server.all_pages().await;
            let share = rng.f64();
            kept.retain(|_| rng.f64() < share);
            let listed = |page: &Value| json!({"name": page["name"], "window": page["window"]});
            let list = json!({"pages": kept.iter().map(listed).collect::<Vec<_>>(), "prune": !kept.is_empty()});
            server.post("/v1/pages/apply", list).await;
        }
    }
}

#[tokio::test]
async fn the_capacity_respects_the_limit_on_pages_and_those_of_a_provider() {
    let database = Database::new().await;
    let server = start(
        &database,
        &[("a", "a/", "max_load = 0.3")],
        &["--max-pages", "9"],
    )
    .await;
    let provider = client(&server, "a");
    let capacity = provider.read("/v1/capacity?window=2s").await;
    assert_eq!(
        capacity,
        json!({"shortest_window": 4, "window": 20, "fits": 6})
    );
    assert_eq!(provider.status("shortest_window").await, 4);
    for (api, count, cause) in [(&provider, 7, "max_load"), (&server.api, 10, "max_pages")] {
        let pages = json!({"pages": [{"window": 20, "count": count}]});
        let plan = api.post("/v1/plan?live=true", pages).await.expect(200);
        let refusal = plan["on_live_schedule"]["refusal"].as_str().unwrap();
        assert!(refusal.contains(cause), "{refusal}");
    }
    check_capacity(&provider, "a/x", 7, true).await;
    check_capacity(&server, "b/x", 2, true).await;
    check_capacity(&server, "b/y", 2, true).await;
    assert_eq!(
        server.metric("lacecast_shortest_window_seconds").await,
        Some(f64::INFINITY)
    );
    server
        .get("/v1/capacity?window=0")
        .await
        .problem(422, "invalid_window", "0");
}

#[tokio::test]
async fn the_status_and_a_plan_show_the_room_under_the_limit() {
    let server = Server::new(&["--max-channels", "1"]).await;
    assert_eq!(server.read("/v1/capacity?window=1h").await["fits"], 10_000);
    server.register("a", 2).await;
    server.register("b", 4).await;
    let status = finish(&mut server.command(&["status"]), "").await.out;
    assert!(status.contains("75.0% of the limit"), "{status}");
    assert!(
        status.contains("the shortest window that fits is 4"),
        "{status}"
    );
    assert_eq!(
        server.metric("lacecast_shortest_window_seconds").await,
        Some(0.4)
    );
    for (count, refusal) in [(2, None), (3, Some("in the list, page 3 does not fit"))] {
        let pages = json!({"pages": [{"window": 8, "count": count}]});
        let plan = server.post("/v1/plan?live=true", pages).await.expect(200);
        let given = plan["on_live_schedule"]["refusal"].as_str();
        assert_eq!(given.and_then(|text| text.split('.').next()), refusal);
        assert_eq!(plan["max_channels"], 1);
    }
}

#[tokio::test]
async fn a_sorted_list_has_every_page_once_and_in_order() {
    let server = Server::new(&[]).await;
    let mut rng = fastrand::Rng::with_seed(1);
    let windows: Vec<u32> = (0..300).map(|_| rng.u32(20..200)).collect();
    server
        .post("/v1/pages/batch", batch("p", windows))
        .await
        .expect(201);
    let mut pages = server.all_pages().await;
    for sort in [
        "window",
        "-window",
        "period",
        "-channel",
        "-rounding",
        "-id",
        "name",
        "-name",
    ] {
        let key = |page: &Value| {
            let field = |name: &str| page[name].as_f64().unwrap();
            let value = match sort.trim_start_matches('-') {
                "rounding" => 1.0 / field("period") - 1.0 / field("window"),
                // The names count up with the ids.
                "name" => field("id"),
                name => field(name),
            };
            (
                if sort.starts_with('-') { -value } else { value },
                field("id"),
            )
        };
        pages.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap());
        let (mut listed, mut cursor) = (Vec::new(), json!("0"));
        while let Some(after) = cursor.as_str() {
            let mut part = server
                .read(&format!("/v1/pages?sort={sort}&limit=37&cursor={after}"))
                .await;
            listed.append(part["pages"].as_array_mut().unwrap());
            cursor = part["next_cursor"].take();
        }
        assert!(listed == pages, "{sort}");
    }
    server
        .get("/v1/pages?sort=size")
        .await
        .problem(422, "invalid_parameter", "window, period");
    server
        .get("/v1/pages?sort=name&cursor=999")
        .await
        .problem(422, "invalid_parameter", "cursor");

    // Each of the file's strands takes less than the largest page, and together they take more.
    let server = Server::new(&["--policy", "ladder:30,300"]).await;
    server
        .post("/v1/pages/batch", batch("p", [30; 3]))
        .await
        .expect(201);
    crate::files::put(&server, "big?window=30s", vec![0; 200_000])
        .await
        .expect(201);
    for (with_files, names) in [(true, ["big", "p0"]), (false, ["p0", "p1"])] {
        let list = server
            .read(&format!(
                "/v1/pages?sort=-share&limit=2&with_files={with_files}"
            ))
            .await;
        assert_eq!(column(&list["pages"], "name"), names);
    }
}

#[tokio::test]
async fn a_transmitter_that_was_once_heard_is_remembered_after_a_restart() {
    let database = Database::new().await;
    for (poll, has_been_heard) in [
        ("/v1/next?peek=true", false),
        ("/v1/next", false),
        ("/v1/next?transmitter=a", true),
        ("/healthz", true),
    ] {
        let mut server = Server::on(&database, &[]).await;
        server.read(poll).await;
        let is_expected = async || {
            let status = server.read("/v1/status").await;
            (status["air"]["has_been_heard"] == has_been_heard).then_some(())
        };
        eventually(
            "the status says whether a transmitter was heard",
            is_expected,
        )
        .await;
        server.process.stop(Signal::TERM).await;
    }
}

#[tokio::test]
async fn a_client_that_keeps_polling_without_a_name_counts_as_a_transmitter() {
    let server = Server::new(&[]).await;
    for _ in 0..20 {
        server.read("/v1/next").await;
    }
    assert_eq!(
        server.read("/v1/status").await["air"]["has_been_heard"],
        true
    );
}
