use futures_util::future::join_all;
use reqwest::Method;

use crate::harness::*;

#[tokio::test]
async fn a_page_is_registered_once_and_a_retry_is_safe() {
    let server = Server::new(&[]).await;
    let request = r#"{"name": "weather", "window": "0.5 s", "metadata": {"b": 1.10, "a": 123456789012345678901234567890}}"#;
    let before = server.status("final_through").await;
    let answer = server.post("/v1/pages", request).await;
    assert_eq!(
        (
            answer.header("location"),
            answer.header("lacecast-revision")
        ),
        ("/v1/pages/1", "1")
    );
    assert!(
        str::from_utf8(&answer.bytes)
            .unwrap()
            .contains(r#"{"b": 1.10, "a": 123456789012345678901234567890}"#)
    );
    let page = answer.expect(201);
    assert_eq!(
        ["id", "window", "channel", "period"].map(|field| number(&page[field])),
        [1, 5, 1, 4]
    );
    assert!(
        number(&page["first_slot"]) > before
            && number(&page["first_slot"]) % 4 == page["offset"]
            && page["end_slot"].is_null()
    );

    let reordered = r#"{"window": 5.0, "metadata": {"a":123456789012345678901234567890,"b":1.10}, "name": "weather"}"#;
    assert_eq!(server.post("/v1/pages", reordered).await.expect(200), page);
    server
        .post("/v1/pages", json!({"name": "weather", "window": 5}))
        .await
        .problem(409, "name_taken", "page 1");
    assert_eq!(
        server.read("/v1/pages/1").await["next_slot"],
        page["first_slot"]
    );
    let status = server.read("/v1/status").await;
    assert_eq!(
        [
            "revision",
            "pages",
            "channels",
            "min_channels",
            "channel_bound"
        ]
        .map(|field| number(&status[field])),
        [1, 1, 1, 1, 5]
    );
    assert_eq!(
        server.read("/v1/channels/1").await,
        json!({"id": 1, "pages": 1, "strands": 0, "files": 0, "utilization": 0.25, "load": 0.2, "cycle_length": 4})
    );
}

#[tokio::test]
async fn the_vectors_hold_over_http() {
    for line in include_str!("../vectors/dynamic.jsonl").lines() {
        let (case, server): (Value, _) =
            (serde_json::from_str(line).unwrap(), Server::new(&[]).await);
        for (index, window) in case["windows"].as_array().unwrap().iter().enumerate() {
            let page = server.register(&index.to_string(), window.clone()).await;
            assert_eq!(
                (&page["period"], &page["channel"]),
                (&case["periods"][index], &case["channels"][index]),
                "{}",
                case["case"]
            );
        }
        assert_eq!(
            server.read("/v1/status").await["min_channels"],
            case["min_channels"]
        );
    }
}

#[tokio::test]
async fn clients_that_post_one_name_get_one_page() {
    let server = Server::new(&[]).await;
    let answers =
        join_all((0..32).map(|_| server.post("/v1/pages", json!({"name": "one", "window": 8}))))
            .await;
    assert_eq!(
        answers.iter().filter(|answer| answer.status == 201).count(),
        1
    );
    assert!(answers.iter().all(|answer| answer.json["id"] == 1));
    assert_eq!(server.status("pages").await, 1);
}

#[tokio::test]
async fn bad_input_names_its_cause_and_changes_nothing() {
    let server = Server::new(&[]).await;
    server.register("only", 2).await;
    for (window, cause) in [
        ("0", "shorter than one slot"),
        ("-1", "negative"),
        ("2.5", "not a whole number"),
        ("4294967296", "longer than 4294967295"),
        ("\"abc\"", "abc"),
        ("null", "null"),
        ("[2]", "neither"),
        ("\"50ms\"", "100ms or more"),
    ] {
        server
            .post(
                "/v1/pages",
                format!(r#"{{"name": "x", "window": {window}}}"#),
            )
            .await
            .problem(422, "invalid_window", cause);
    }
    for (name, cause) in [
        (json!(""), "empty"),
        (json!("é".repeat(101)), "202 bytes"),
        (json!("a\nb"), "control"),
        (json!(7), "string"),
    ] {
        server
            .post("/v1/pages", json!({"name": name, "window": 2}))
            .await
            .problem(422, "invalid_name", cause);
    }
    for (body, status, code, cause) in [
        (
            r#"{"name": "x", "window": 2, "colour": 1}"#,
            422,
            "invalid_body",
            "colour",
        ),
        (r#"{"name": "x"}"#, 422, "invalid_body", "window"),
        (r#"["x", 2, null]"#, 422, "invalid_body", "object"),
        (
            r#"{"name": "\ud800", "window": 2}"#,
            422,
            "invalid_name",
            "Unicode",
        ),
        (r#"{"name": "x", "#, 400, "invalid_json", "line 1"),
        (r#"{"nmae": "x", "#, 400, "invalid_json", "EOF"),
        (
            r#"{"name": "x", "window": 2} 1"#,
            400,
            "invalid_json",
            "trailing",
        ),
        ("", 400, "invalid_json", "EOF"),
    ] {
        server
            .post("/v1/pages", body)
            .await
            .problem(status, code, cause);
    }
    for (path, status, code, cause) in [
        ("/v1/channels/2/next", 404, "unknown_channel", "channel 2"),
        ("/v1/channels/0", 404, "unknown_channel", "channel 0"),
        ("/v1/channels/%ff/schedule", 404, "unknown_channel", "%ff"),
        (
            "/v1/pages/18446744073709551615",
            404,
            "unknown_page",
            "18446744073709551615",
        ),
        ("/v1/pages/0", 404, "unknown_page", "page 0"),
        (
            "/v1/channels/1/slots?count=10000000",
            422,
            "invalid_parameter",
            "1 to 10000",
        ),
        (
            "/v1/channels/1/slots?from=-1",
            422,
            "invalid_parameter",
            "from",
        ),
        (
            "/v1/channels/1/next?after=18446744073709551615",
            422,
            "invalid_parameter",
            "too far",
        ),
        (
            "/v1/channels/1/next?wiat=true",
            422,
            "invalid_parameter",
            "wiat",
        ),
        ("/v1/pages?cursor=x", 422, "invalid_parameter", "cursor"),
        ("/v2", 404, "unknown_route", "/v2"),
    ] {
        server.get(path).await.problem(status, code, cause);
    }
    let answer = send(server.request(Method::PATCH, "/v1/pages")).await;
    assert_eq!(answer.header("allow"), "GET,HEAD,POST");
    answer.problem(405, "method_not_allowed", "PATCH");
    let unread = send(server.request(Method::POST, "/v1/pages").body("{}")).await;
    assert_eq!(unread.header("connection"), "close");
    unread.problem(415, "unsupported_media_type", "Content-Type");
    let get = server.get("/v1/channels/1/schedule").await;
    let head = send(server.request(Method::HEAD, "/v1/channels/1/schedule")).await;
    assert_eq!(
        (head.status, head.header("content-length"), head.bytes.len()),
        (200, &*get.bytes.len().to_string(), 0)
    );
    assert_eq!(server.status("revision").await, 1);
}

#[tokio::test]
async fn lists_filter_and_go_on_from_a_cursor() {
    let server = Server::new(&[]).await;
    server
        .post("/v1/pages/batch", batch("Été", [2; 12]))
        .await
        .expect(201);
    server.retire(2).await.expect(200);
    let ids = async |query: &str| {
        let list = server.read(&format!("/v1/pages?{query}")).await;
        (
            column(&list["pages"], "id")
                .iter()
                .map(number)
                .collect::<Vec<_>>(),
            list["next_cursor"].clone(),
        )
    };
    assert_eq!(ids("limit=3").await, (vec![1, 3, 4], json!("4")));
    assert_eq!(ids("limit=2&cursor=10").await, (vec![11, 12], json!(null)));
    assert_eq!(ids("channel=2").await.0, [3, 4]);
    assert_eq!(ids("search=éTÉ1").await.0, [11, 12]);
    assert_eq!(ids("name=Été4&channel=3").await.0, [5]);
    assert_eq!(ids("name=Été4&channel=2").await.0, [0; 0]);
    let channels = server.read("/v1/channels?limit=4&cursor=1").await;
    assert_eq!(
        (
            column(&channels["channels"], "id"),
            &channels["next_cursor"]
        ),
        ([2, 3, 4, 5].map(Value::from).into(), &json!("5"))
    );
}

#[tokio::test]
async fn a_batch_is_all_or_nothing() {
    let server = Server::new(&["--max-channels", "2"]).await;
    server.register("old", 4).await;
    let with = |last: Value| json!({"pages": [{"name": "old", "window": 4}, {"name": "a", "window": 1}, last]});
    for (last, status, code) in [
        (json!({"name": "b", "window": 0}), 422, "invalid_window"),
        (
            json!({"name": "b", "window": 2, "x": 1}),
            422,
            "invalid_body",
        ),
        (json!({"name": "a", "window": 2}), 409, "name_taken"),
        (json!({"name": "old", "window": 2}), 409, "name_taken"),
        (json!({"name": "b", "window": 1}), 409, "no_capacity"),
    ] {
        assert_eq!(
            server
                .post("/v1/pages/batch", with(last))
                .await
                .problem(status, code, "pages[2]")["index"],
            2
        );
        assert_eq!(
            (
                server.status("revision").await,
                server.status("channels").await
            ),
            (1, 1)
        );
    }
    let request = with(json!({"name": "b", "window": 2}));
    let done = server.post("/v1/pages/batch", &request).await.expect(201);
    assert_eq!(
        (column(&done["pages"], "id"), &done["created"]),
        ([1, 2, 3].map(Value::from).into(), &json!(2))
    );
    assert_eq!(
        server.post("/v1/pages/batch", &request).await.expect(200)["pages"],
        done["pages"]
    );
}

#[tokio::test]
async fn the_best_order_fits_what_the_given_order_cannot() {
    let server = Server::new(&["--policy", "tight", "--max-channels", "4"]).await;
    let mut request = batch("p", (1..=25).rev());
    server
        .post("/v1/pages/batch", &request)
        .await
        .problem(409, "no_capacity", "limit of 4");
    request["order"] = json!("best");
    let done = server.post("/v1/pages/batch", &request).await.expect(201);
    assert_eq!(
        column(&done["pages"], "window"),
        column(&request["pages"], "window")
    );
    assert_eq!(
        (
            server.status("channels").await,
            server.status("channel_bound").await
        ),
        (4, 12)
    );
}

#[tokio::test]
async fn no_capacity_says_what_would_fit() {
    let server = Server::new(&["--max-channels", "2"]).await;
    server
        .post("/v1/pages/batch", batch("p", [1, 2, 4]))
        .await
        .expect(201);
    let problem = server
        .post("/v1/pages", json!({"name": "x", "window": 3}))
        .await
        .problem(409, "no_capacity", "4 slots");
    assert_eq!(
        (&problem["shortest_window"], &problem["tight_has_room"]),
        (&json!(4), &json!(false))
    );
    // `dynamic` itself would open a third channel for this window.
    assert_eq!(server.register("x", 6).await["period"], 4);
    let problem = server
        .post("/v1/pages", json!({"name": "y", "window": 99}))
        .await
        .problem(409, "no_capacity", "no window fits");
    assert!(problem["shortest_window"].is_null());
}

#[tokio::test]
async fn a_ladder_rounds_down_to_its_rungs() {
    let server = Server::new(&["--policy", "ladder:200ms,6,3s"]).await;
    assert_eq!(server.read("/v1/status").await["policy"], "ladder:2,6,30");
    assert_eq!(server.register("a", 29).await["period"], 6);
    server
        .post("/v1/pages", json!({"name": "b", "window": 1}))
        .await
        .problem(422, "invalid_window", "lowest rung");
}

#[tokio::test]
async fn a_retired_page_keeps_its_final_slots_and_hands_over_its_leaf() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "100ms"]).await;
    let first = number(&server.register("a", 1).await["first_slot"]);
    server.until_slot(first).await;
    let promised = server.status("final_through").await;
    let retired = server.retire(1).await.expect(200);
    let end = number(&retired["end_slot"]);
    assert!(end > promised);
    assert_eq!(server.retire(1).await.expect(200), retired);
    let status = server.read("/v1/status").await;
    assert_eq!(
        (
            &status["pages"],
            &status["channels"],
            &status["channel_bound"]
        ),
        (&json!(0), &json!(0), &json!(null))
    );

    let heir = server.register("a", 1).await;
    assert_eq!((&heir["id"], &heir["channel"]), (&json!(2), &json!(1)));
    let start = number(&heir["first_slot"]);
    let expected = (first - 1..start + 2).map(|slot| match slot {
        _ if (first..end).contains(&slot) => json!({"id": 1, "name": "a"}),
        _ if slot >= start => json!({"id": 2, "name": "a"}),
        _ => json!(null),
    });
    assert_eq!(
        server.pages_in(1, first - 1, start + 3 - first).await,
        expected.collect::<Vec<_>>()
    );
    server.until_slot(end).await;
    assert!(server.read("/v1/pages/1").await["next_slot"].is_null());
    server
        .retire(3)
        .await
        .problem(404, "unknown_page", "page 3");
}

#[tokio::test]
async fn a_name_stands_for_an_id_unless_it_is_a_number() {
    let server = Server::new(&[]).await;
    for name in ["2", "a/b c", "+1", "\u{fffd}"] {
        server.register(name, 8).await;
    }
    for (key, id) in [("a%2Fb%20c", 2), ("+1", 3)] {
        assert_eq!(send(server.putting(key, key)).await.expect(201)["id"], id);
        let content = server.get(&format!("/v1/pages/{key}/content")).await;
        assert_eq!(content.bytes, key.as_bytes());
        assert_eq!(server.retire(key).await.expect(200)["id"], id);
        server.retire(key).await.problem(404, "unknown_page", "");
    }
    assert_eq!(server.retire("2").await.expect(200)["name"], "a/b c");
    server
        .retire("%ff")
        .await
        .problem(404, "unknown_page", "%ff");
    assert_eq!(server.status("pages").await, 2);
}

#[tokio::test]
async fn a_change_by_name_follows_the_name_to_each_successor() {
    let server = Server::new(&[]).await;
    server.register("a", 100).await;
    for round in 1..=30 {
        let list = json!({"pages": [{"name": "a", "window": 100 + round}]});
        let (replaced, put) = tokio::join!(
            server.post("/v1/pages/apply", list),
            send(server.putting("a", round.to_string()))
        );
        replaced.expect(200);
        assert_eq!(put.json["content_version"], round, "{}", put.json);
    }
    assert_eq!(server.get("/v1/pages/31/content").await.bytes, b"30");
}
