//! Placement rules in page files, plans, exports and the commands that register pages.

use std::fs;

use reqwest::Method;

use crate::harness::*;

const LIST: &str =
    "name,window,min_period,on_channel\nexact,700ms,100%,\nsecond,10,,2\nfree,30,,\n";

/// Runs a client command, whose arguments are separated by spaces, and expects it to succeed.
async fn run(server: &Server, line: &str, input: &str) -> Finished {
    let arguments: Vec<_> = line.split(' ').collect();
    let finished = finish(&mut server.command(&arguments), input).await;
    assert_eq!(finished.code, Some(0), "{line}: {}", finished.err);
    finished
}

/// Runs `lacecast plan` with arguments that are separated by spaces.
async fn plan(line: &str, input: &str) -> Finished {
    let arguments: Vec<_> = ["plan"].into_iter().chain(line.split(' ')).collect();
    finish(&mut lacecast(&arguments), input).await
}

/// Returns `[window, min_period, on_channel]` for each page.
fn rules_of(pages: &[Value]) -> Value {
    let rules = |page: &Value| json!([page["window"], page["min_period"], page["on_channel"]]);
    pages.iter().map(rules).collect()
}

#[tokio::test]
async fn every_export_carries_the_rules_so_that_applying_it_changes_nothing() {
    let server = Server::new(&[]).await;
    run(&server, "register --file -", LIST).await;
    let pages = server.all_pages().await;
    assert_eq!(
        rules_of(&pages),
        json!([[7, 7, null], [10, null, 2], [30, null, null]])
    );
    assert_eq!(
        (&pages[0]["period"], &pages[1]["channel"]),
        (&json!(7), &json!(2))
    );
    for export in [
        run(&server, "pages --csv", "").await,
        run(&server, "pages --json", "").await,
        plan("- --algorithm offline --assignment", LIST).await,
        plan("- --algorithm dynamic --assignment --json", LIST).await,
    ] {
        let applied = run(&server, "apply - --prune --json", &export.out).await;
        assert_eq!(applied.json()["unchanged"], 3, "{}", export.out);
    }

    let table = run(&server, "pages", "").await.out;
    assert!(
        table
            .lines()
            .next()
            .unwrap()
            .ends_with("min_period  on_channel"),
        "{table}"
    );
    let shown = run(&server, "show exact", "").await.out;
    assert!(
        shown.contains("min_period 700 ms (7 slots), so the period is exact"),
        "{shown}"
    );
    for line in [
        "pages --search free",
        "pages --search free --csv",
        "show free",
    ] {
        assert!(!run(&server, line, "").await.out.contains("min_period"));
    }
}

#[tokio::test]
async fn apply_takes_default_rules_and_removes_those_that_are_left_out() {
    let server = Server::new(&[]).await;
    run(&server, "apply - --min-period 50% --on-channel 1", LIST).await;
    let rules = async || rules_of(&server.all_pages().await);
    assert_eq!(rules().await, json!([[7, 7, 1], [10, 5, 2], [30, 15, 1]]));
    let list = "name,window,on_channel\nexact,7,\nfree,30,2";
    let applied = run(&server, "apply - --prune", list).await.out;
    assert!(
        applied.contains("2 replaced") && applied.contains("as on_channel asks: 1 page"),
        "{applied}"
    );
    for (name, rules) in [
        ("exact", json!([[7, null, null]])),
        ("free", json!([[30, null, 2]])),
    ] {
        let page = run(&server, &format!("show {name} --json"), "")
            .await
            .json();
        assert_eq!(rules_of(&[page]), rules);
    }
}

#[tokio::test]
async fn replace_keeps_the_rules_until_it_is_told_to_drop_them() {
    let server = Server::new(&[]).await;
    for (arguments, rules, note) in [
        (
            "1s --min-period 100% --on-channel 2",
            json!([10, 10, 2]),
            "",
        ),
        (
            "1.05s --replace",
            json!([10, 10, 2]),
            "keeps --min-period 10 --on-channel 2;",
        ),
        (
            "2s --replace",
            json!([20, 20, 2]),
            "keeps --min-period 100% --on-channel 2;",
        ),
        (
            "2s --replace --min-period 8",
            json!([20, 8, 2]),
            "keeps --on-channel 2;",
        ),
        (
            "3s --replace --on-channel 1",
            json!([30, 8, 1]),
            "2 is not the page's on_channel",
        ),
        ("3s --replace --drop-rules", json!([30, null, null]), ""),
    ] {
        let done = run(&server, &format!("register --json a {arguments}"), "").await;
        assert_eq!(rules_of(&[done.json()])[0], rules, "{arguments}");
        assert!(
            done.err.contains(note) && done.err.is_empty() == note.is_empty(),
            "{}",
            done.err
        );
    }
}

#[tokio::test]
async fn serve_gives_its_pages_rules_within_its_limit_on_channels() {
    let database = Database::new().await;
    let [list, settings] = ["pages.csv", "settings.toml"].map(|name| {
        let path = database.folder.path().join(name);
        path.to_str().unwrap().to_owned()
    });
    fs::write(&list, LIST).unwrap();
    fs::write(
        &settings,
        format!("pages = {list:?}\nmin_period = '90%'\non_channel = 3"),
    )
    .unwrap();
    for (arguments, cause) in [
        (
            ["--pages", &list, "--max-channels", "1"],
            "line 3: on_channel 2 is above the limit of 1",
        ),
        (
            ["--config", &settings, "--max-channels", "2"],
            "--on-channel 3 is above --max-channels 2",
        ),
    ] {
        refused_start(&mut serve(&database, &arguments), cause).await;
    }
    let server = Server::on(&database, &["--config", &settings]).await;
    assert_eq!(
        rules_of(&server.all_pages().await),
        json!([[7, 7, 3], [10, 9, 2], [30, 27, 3]])
    );
}

#[tokio::test]
async fn plan_suggests_a_command_with_the_rules_and_refuses_what_cannot_have_them() {
    let printed = plan("- --min-period 100%", "2 3").await.out;
    assert!(
        printed.ends_with("--pages - --min-period 100%\n") && !printed.contains("first-fit"),
        "{printed}"
    );
    let film = plan(
        "--harmonic 3 --min-period 100% --algorithm tight --json",
        "",
    )
    .await;
    assert_eq!(film.json()["results"][0]["channels"], 3);
    for (line, cause) in [
        (
            "- --on-channel 1 --algorithm first-fit",
            "cannot obey min_period or on_channel",
        ),
        (
            "- --on-channel 1 --min-period 100%",
            "cannot place the page on line 2",
        ),
        ("- --min-period soon", "such as 20, 500ms or 90%"),
        ("- --on-channel 0", "--on-channel"),
        ("config --window 60s --on-channel 1", "not for files"),
    ] {
        plan(line, "2\n3").await.assert_fails(2, cause);
    }
}

#[tokio::test]
async fn the_server_plans_and_reads_lists_with_rules() {
    let server = Server::new(&[]).await;
    let channels = async |query: &str, pages: Value| {
        let body = json!({"pages": pages, "algorithms": ["offline"]});
        let report = server
            .post(&format!("/v1/plan{query}"), body)
            .await
            .expect(200);
        number(&report["results"][0]["channels"])
    };
    let free = json!([{"window": 2}, {"window": 3}]);
    assert_eq!(channels("", free.clone()).await, 1);
    assert_eq!(channels("?min_period=100%25", free).await, 2);
    assert_eq!(
        channels("", json!([{"window": 2}, {"window": 3, "min_period": 3}])).await,
        2
    );
    assert_eq!(
        channels(
            "",
            json!([{"window": 9, "on_channel": 1}, {"window": 9, "on_channel": 2}])
        )
        .await,
        2
    );
    run(&server, "register live 3 --min-period 100%", "").await;
    assert_eq!(channels("?live=true", json!([{"window": 2}])).await, 2);
    let too_long = json!({"pages": [{"window": 2, "min_period": 3}]});
    server
        .post("/v1/plan", too_long)
        .await
        .problem(422, "invalid_page", "min_period");

    let post_list = async |path: &str| send(server.request(Method::POST, path).body(LIST)).await;
    assert_eq!(
        post_list("/v1/plan?min_period=5").await.expect(200),
        plan("- --min-period 5 --json", LIST).await.json()
    );
    let list = post_list("/v1/plan/list?min_period=0.5s&on_channel=3")
        .await
        .expect(200);
    assert_eq!(
        rules_of(list["pages"].as_array().unwrap()),
        json!([[7, 7, 3], [10, 5, 2], [30, 5, 3]])
    );
    server
        .post("/v1/pages/apply", json!({"pages": list["pages"]}))
        .await
        .expect(200);
    for (name, value) in [("min_period", "soon"), ("on_channel", "1001")] {
        post_list(&format!("/v1/plan/list?{name}={value}"))
            .await
            .problem(422, "invalid_parameter", name);
    }
}
