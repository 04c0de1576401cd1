use std::time::Duration;

use reqwest::Method;

use crate::harness::*;
use crate::providers::with_provider;
use crate::relay::Relay;

#[tokio::test]
async fn plan_prints_what_the_server_answers() {
    let server = Server::new(&[]).await;
    let file = "name;window;count\na;0,2 s;1\nb;6;3\nc;3 s;30\n";
    let mut printed = finish(&mut lacecast(&["plan", "-", "--json"]), file)
        .await
        .json();
    assert_eq!(
        (
            &printed["pages"],
            &printed["load"],
            &printed["min_channels"]
        ),
        (&json!(34), &json!(2.0), &json!(2))
    );
    assert_eq!(
        printed["results"][3],
        json!({"algorithm": "ladder", "channels": 2, "channel_bound": 2, "schedule": true})
    );
    let request = json!({"pages": [{"window": 2, "name": "a"}, {"window": "600ms", "count": 3}, {"window": 30, "count": 30}]});

    assert_eq!(
        send(server.request(Method::POST, "/v1/plan").body(file))
            .await
            .expect(200),
        printed
    );
    assert_eq!(
        printed.as_object_mut().unwrap().remove("reading").unwrap()["window_column"],
        "window"
    );
    assert_eq!(server.post("/v1/plan", request).await.expect(200), printed);
    assert_eq!(server.status("revision").await, 0);

    server.register("live", 1).await;
    let with_live = server
        .post(
            "/v1/plan?live=true",
            json!({"pages": [{"window": 2}], "algorithms": ["fixed:3"]}),
        )
        .await
        .expect(200);
    assert_eq!(
        (
            &with_live["load"],
            column(&with_live["results"], "algorithm")
        ),
        (&json!(1.5), vec![json!("fixed:3")])
    );
    assert_eq!(
        server
            .post("/v1/plan", json!({"pages": [{"window": 2}, {"window": 0}]}))
            .await
            .problem(422, "invalid_page", "shorter")["index"],
        1
    );
}

#[tokio::test]
async fn plan_explains_films_assignments_and_mistakes() {
    let plan = async |arguments: &[&str], input| {
        finish(&mut lacecast(&[&["plan"], arguments].concat()), input).await
    };
    let film = plan(
        &[
            "--harmonic",
            "40",
            "--first-window",
            "1s",
            "--algorithm",
            "offline",
        ],
        "",
    )
    .await
    .out;
    assert!(
        film.contains("40 pages with a load of 1.650")
            && film.contains("at most 25.0000% of the film"),
        "{film}"
    );
    let assignment = plan(
        &["-", "--algorithm", "first-fit", "--assignment", "--json"],
        "2 3 2",
    )
    .await
    .json();
    assert_eq!(
        assignment["pages"][2],
        json!({"name": "page-3", "window": 2, "channel": 2, "period": null, "offset": null})
    );
    plan(&["-"], "window\n2\nsoon")
        .await
        .assert_fails(2, "standard input: line 3: window \"soon\"");
    plan(&["-"], "window,count\n2,10000001")
        .await
        .assert_fails(2, "more than 10000000 pages");
    plan(&["-", "--algorithm", "best"], "2")
        .await
        .assert_fails(2, "choose from");
    plan(&["-", "--assignment"], "2")
        .await
        .assert_fails(2, "one --algorithm");
}

#[tokio::test]
async fn the_client_commands_cover_a_page_s_life() {
    let server = Server::new(&[]).await;
    let run = async |arguments: &[&str], input| finish(&mut server.command(arguments), input).await;
    run(&["register", "--file", "-"], "name,window\na,2\nb,0")
        .await
        .assert_fails(2, "line 3");
    run(
        &["register", "big", "2", "--content", "-"],
        &*"x".repeat(1_201).leak(),
    )
    .await
    .assert_fails(2, "1200 bytes");
    run(&["register", "a", "-1"], "")
        .await
        .assert_fails(2, "negative");
    assert_eq!(server.status("revision").await, 0);

    assert_eq!(
        run(
            &[
                "register",
                "=a",
                "200ms",
                "--metadata",
                "[1]",
                "--content",
                "-",
                "--json"
            ],
            "hello"
        )
        .await
        .json()["content_version"],
        1
    );
    assert_eq!(
        run(
            &["register", "--file", "-", "--order", "best"],
            "name,window,count\nb,4,2"
        )
        .await
        .out,
        "2 pages, 2 new.\n"
    );
    run(&["register", "--file", "-"], "name,window\n\nc,2\nb-2,9")
        .await
        .assert_fails(1, "line 4: name \"b-2\" is taken");
    let offsets = column(&server.all_pages().await.into(), "offset");
    assert_eq!(
        run(&["pages", "--csv", "--limit", "2"], "").await.out,
        format!(
            "name,window,channel,period,offset,slot_duration_us\n'=a,2,1,2,{},100000\nb-1,4,1,4,{},100000\n",
            offsets[0], offsets[1]
        )
    );
    let mut cycle = ["=a"; 4];
    cycle[number(&offsets[1]) as usize] = "b-1";
    cycle[number(&offsets[2]) as usize] = "b-2";
    assert!(
        run(&["schedule", "1"], "")
            .await
            .out
            .contains(&cycle.join(" "))
    );
    let before_b2 = (999_999 + number(&offsets[2])).to_string();
    assert_eq!(
        run(&["next", "1", "--after", &before_b2, "--json"], "")
            .await
            .json()["page"]["name"],
        "b-2"
    );
    assert!(
        run(&["status"], "")
            .await
            .out
            .contains("1 (at least 1 needed, at most 5 proven)")
    );
    assert!(
        run(&["retire", "--name", "b-1"], "")
            .await
            .out
            .starts_with("Page 2 (b-1) is off the air from slot")
    );
    run(&["retire", "9"], "").await.assert_fails(1, "no page 9");
    assert_eq!(run(&["health", "--ready"], "").await.out, "ready\n");

    let api = server.api.clone();
    drop(server);
    finish(&mut api.command(&["status"]), "")
        .await
        .assert_fails(3, "cannot reach");
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let film = ["plan", "--harmonic", "9", "--algorithm", "tight"];
    for arguments in [
        &film[..],
        &[&film[..], &["--json"]].concat(),
        &[&film[..], &["--assignment"]].concat(),
        &["completions", "bash"],
    ] {
        let (_, writer) = std::io::pipe().unwrap();
        let output = lacecast(arguments).stdout(writer).output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{arguments:?}: {output:?}"
        );
    }
}

#[tokio::test]
async fn a_closed_pipe_leaves_no_page_on_air_that_was_to_be_retired() {
    let server = Server::new(&[]).await;
    server
        .post("/v1/pages/batch", batch("p", [8; 3]))
        .await
        .expect(201);
    let (_, writer) = std::io::pipe().unwrap();
    let status = server
        .command(&["retire", "1", "2", "3"])
        .stdout(writer)
        .status();
    assert!(status.unwrap().success());
    assert_eq!(server.status("pages").await, 0);
}

#[tokio::test]
async fn a_transmitter_s_list_of_servers_is_refused_by_name_elsewhere() {
    let mut status = lacecast(&["status"]);
    status.env("LACECAST_SERVER", "127.0.0.1:1,127.0.0.1:2");
    finish(&mut status, "")
        .await
        .assert_fails(2, "only transmit");
}

#[tokio::test]
async fn a_comma_in_a_server_s_path_makes_no_list() {
    let server = Server::new(&[]).await;
    let prefixed = format!("http://{}/a,b", server.address());
    finish(&mut lacecast(&["status", "--server", &prefixed]), "")
        .await
        .assert_fails(1, "/a,b/v1/status");
    let two = format!("{prefixed},{prefixed}");
    finish(&mut lacecast(&["status", "--server", &two]), "")
        .await
        .assert_fails(2, "only transmit");
}

#[tokio::test]
async fn retire_takes_a_number_for_a_name_if_no_page_has_that_id() {
    let server = Server::new(&[]).await;
    for name in ["2", "404", "+1"] {
        server.register(name, 8).await;
    }
    for (argument, id) in [("404", 2), ("2", 2), ("+1", 3)] {
        let retired = finish(&mut server.command(&["retire", argument, "--json"]), "").await;
        assert_eq!(retired.json()["id"], id);
    }
}

#[tokio::test]
async fn retire_follows_a_name_to_a_successor() {
    let server = Server::new(&[]).await;
    server.register("a", 8).await;
    let relay = Relay::to(server.address()).await;
    relay.delay("DELETE /v1/pages/1 ", Duration::from_secs(1));
    let replace = async {
        let is_held = async || (relay.delayed() > 0).then_some(());
        eventually("the name has been looked up", is_held).await;
        let list = json!({"pages": [{"name": "a", "window": 16}]});
        server.post("/v1/pages/apply", list).await.expect(200);
    };
    let mut retire = lacecast(&["retire", "a", "--server", &relay.address]);
    let (retired, ()) = tokio::join!(finish(&mut retire, ""), replace);
    assert_eq!(retired.code, Some(0), "{}", retired.err);
}

#[tokio::test]
async fn replace_warns_of_a_start_or_an_end_that_it_drops() {
    let server = Server::new(&[]).await;
    let warnings = async |arguments: &[&str]| {
        let mut command = server.command(&[&["register", "a", "--replace"], arguments].concat());
        let finished = finish(&mut command, "").await;
        assert_eq!(finished.code, Some(0), "{}", finished.err);
        finished.err
    };
    for window in ["8", "16"] {
        assert_eq!(
            warnings(&[window, "--from", "1h", "--until", "2h"]).await,
            ""
        );
    }
    let dropped = warnings(&["16", "--until", "3h"]).await;
    assert!(
        dropped.contains("--from") && !dropped.contains("--until"),
        "{dropped}"
    );
    let end = server.read("/v1/pages/a").await["end_at"].take();
    let dropped = warnings(&["32"]).await;
    assert!(
        dropped.contains(&format!("--until {}", end.as_str().unwrap())),
        "{dropped}"
    );
    assert_eq!(warnings(&["64"]).await, "");
}

#[tokio::test]
async fn log_lists_filters_and_escapes_the_changes() {
    let server = Server::new(&[]).await;
    let log = async |arguments: &[&str]| {
        finish(&mut server.command(&[&["log"], arguments].concat()), "").await
    };
    server.register("a\", \u{202e}b", 8).await;
    let five = batch("p", [64; 5]);
    server.post("/v1/pages/batch", five).await.expect(201);
    server.retire(1).await.expect(200);

    let all = log(&[]).await;
    let lines: Vec<&str> = all.out.lines().collect();
    assert_eq!((lines.len(), all.err.as_str()), (4, ""), "{}", all.out);
    assert!(
        lines[1].ends_with(r#"Z  anonymous  retire    1 retired  "a\", \u{202e}b""#)
            && lines[2].contains("register  5 added")
            && lines[2].ends_with("\" and 2 more"),
        "{}",
        all.out
    );
    assert_eq!(
        log(&["--json", "--by", "anonymous", "--since", "1h"])
            .await
            .json(),
        server.read("/v1/audit").await
    );
    let of_page = log(&["--json", "--page", "1"]).await.json();
    assert_eq!(
        column(&of_page["entries"], "action"),
        ["retire", "register"]
    );
    for filter in [["--by", "operator"], ["--since", "2999-01-01T00:00:00Z"]] {
        assert_eq!(log(&filter).await.out.lines().count(), 1, "{filter:?}");
    }
    let newest = log(&["--limit", "1"]).await;
    assert_eq!(newest.out.lines().count(), 2);
    assert!(newest.err.contains("raise --limit"), "{}", newest.err);
    log(&["--since", "yesterday"])
        .await
        .assert_fails(2, "a duration before now");

    // Under a path that it does not serve, a server answers as one without the route does.
    let elsewhere = format!("{}/old", server.address());
    finish(&mut lacecast(&["log", "--server", &elsewhere]), "")
        .await
        .assert_fails(1, "has no audit log; upgrade the server");
}

#[tokio::test]
async fn log_follows_cursors_up_to_its_limit() {
    let server = Server::new(&[]).await;
    for round in 0..21 {
        let names: Vec<String> = (0..50).map(|n| format!("{round}-{n}")).collect();
        futures_util::future::join_all(names.iter().map(|name| server.register(name, 4_096))).await;
    }
    for (limit, oldest, has_more) in [("1020", 31, true), ("5000", 1, false)] {
        let mut command = server.command(&["log", "--json", "--limit", limit]);
        let log = finish(&mut command, "").await.json();
        let revisions: Vec<u64> = (oldest..=1_050).rev().collect();
        assert_eq!(column(&log["entries"], "revision"), revisions);
        assert_eq!(log["next_cursor"].is_string(), has_more);
    }
}

#[tokio::test]
async fn providers_shows_use_against_limits() {
    let unshared = Server::new(&[]).await;
    let none = finish(&mut unshared.command(&["providers"]), "").await;
    assert!(none.out.contains("--providers FILE"), "{}", none.err);

    let database = Database::new().await;
    let server = with_provider(&database, "max_load = 0.25\nmax_bytes = '50MB'").await;
    let run = async |arguments: &[&str], input| {
        let mut command = server.command(arguments);
        finish(command.env("LACECAST_WRITE_TOKEN", "maps-secret"), input).await
    };
    run(&["register", "maps/key", "5", "--content", "-"], "Roads").await;
    run(&["register", "maps/more", "5"], "")
        .await
        .assert_fails(1, "max_load");
    let table = run(&["providers"], "").await.out;
    let cells = table.lines().last().unwrap().split("  ").map(str::trim);
    assert_eq!(
        cells.filter(|cell| !cell.is_empty()).collect::<Vec<_>>(),
        [
            "maps",
            "\"maps/\"",
            "content,pages,files",
            "0.2 of 0.25",
            "0.25",
            "1 + 0",
            "5 B of 50.00 MB"
        ]
    );
    assert_eq!(
        run(&["providers", "--json"], "").await.json(),
        server.read("/v1/providers").await
    );
}
