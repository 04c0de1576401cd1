//! What people try first, on the command line and over HTTP.

use reqwest::Method;

use crate::files::putting;
use crate::harness::*;

#[tokio::test]
async fn pages_files_and_channels_are_shown_and_retired_by_name() {
    let server = Server::new(&[]).await;
    let run = async |arguments: &[&str]| finish(&mut server.command(arguments), "").await;
    let weather = json!({"name": "the weather", "window": "2s", "content_base64": "aGk=", "metadata": {"a": 1}});
    server.post("/v1/pages", weather).await.expect(201);
    server
        .post("/v1/pages/batch", batch("p", [4, 4]))
        .await
        .expect(201);
    send(putting(&server, "maps/a.txt?window=1h30m", "a map"))
        .await
        .expect(201);

    for (arguments, printed) in [
        (&["show", "the weather"][..], "window    2 s (20 slots)"),
        (&["show", "1", "--json"], r#""metadata":{"a":1}"#),
        (&["show", "maps/a.txt"], "window    90 min (54000 slots)"),
        (&["list"], "400 ms (4 slots)"),
        (&["files"], "maps/a.txt"),
        (&["channels"], "56.3%"),
    ] {
        let out = run(arguments).await.out;
        assert!(out.contains(printed), "{out}");
    }
    assert_eq!(run(&["show", "the weather", "--content"]).await.out, "hi");
    assert_eq!(run(&["show", "maps/a.txt", "--content"]).await.out, "a map");
    run(&["show", "maps"])
        .await
        .assert_fails(1, "nothing on air is named");
    assert_eq!(
        server.get("/v1/pages/the%20weather/content").await.bytes,
        b"hi"
    );
    assert_eq!(server.read("/v1/pages/p0").await["id"], 2);

    run(&["retire", "p0", "99"])
        .await
        .assert_fails(1, "list them with lacecast pages");
    assert_eq!(server.status("pages").await, 3);
    assert_eq!(
        column(
            &run(&["retire", "p0", "1", "--name", "p1", "--json"])
                .await
                .json()["pages"],
            "id"
        ),
        [2, 1, 3]
    );
    assert_eq!(server.status("pages").await, 0);

    run(&["register", "a", "1ms"])
        .await
        .assert_fails(2, "--slot-duration");
    let mut oversized = server.command(&["register", "a", "2", "--content", "-"]);
    finish(&mut oversized, &"x".repeat(1_201))
        .await
        .assert_fails(2, "lacecast publish");
    assert!(
        finish(&mut lacecast(&["version"]), "")
            .await
            .out
            .starts_with("lacecast 0.")
    );
}

#[tokio::test]
async fn plan_ends_with_flags_that_give_its_best_result() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/config/example-pages.csv");
    let rates = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lists/no_unit.csv");
    for (arguments, channels) in [
        (&[example][..], 2),
        (
            &[
                rates,
                "--unit",
                "ms",
                "--slot-duration",
                "10ms",
                "--algorithm",
                "ladder",
            ],
            1,
        ),
    ] {
        let planned = finish(&mut lacecast(&[&["plan"], arguments].concat()), "").await;
        assert!(
            planned.err.lines().count() == 1 && planned.err.contains("read as a table"),
            "{}",
            planned.err
        );
        let flags = planned
            .out
            .split_once("lacecast serve ")
            .unwrap()
            .1
            .trim()
            .replace(&format!("'{}'", arguments[0]), arguments[0]);
        let (before, after) = flags.split_once(arguments[0]).unwrap();
        let flags: Vec<_> = before
            .split_whitespace()
            .chain([arguments[0]])
            .chain(after.split_whitespace())
            .collect();
        assert_eq!(Server::new(&flags).await.status("channels").await, channels);
    }
    refused_start(
        &mut serve(&Database::sqlite(), &["--policy", "offline"]),
        "--policy tight --order best",
    )
    .await;
}

#[tokio::test]
async fn an_export_keeps_its_windows_on_a_server_with_other_slots() {
    let fine = Server::new(&["--slot-duration", "1ms"]).await;
    fine.register("a", "2s").await;
    for form in ["--csv", "--json"] {
        let export = finish(&mut fine.command(&["pages", form]), "").await.out;
        let coarse = Server::new(&[]).await;
        finish(&mut coarse.command(&["register", "--file", "-"]), &export).await;
        assert_eq!(coarse.read("/v1/pages/a").await["window"], 20);
    }
}

#[tokio::test]
async fn a_plan_over_http_takes_the_same_choices_and_names_them_its_own_way() {
    let server = Server::new(&[]).await;
    let plan = async |query: &str| {
        send(
            server
                .request(Method::POST, &format!("/v1/plan{query}"))
                .header("content-type", "text/plain")
                .body("Frame,Cycle\na,200\nb,Event"),
        )
        .await
    };
    plan("")
        .await
        .problem(422, "invalid_page_file", "the option unit");
    plan("?unit=ms")
        .await
        .problem(422, "invalid_page_file", "the option skip_aperiodic");
    plan("?unit=furlong")
        .await
        .problem(422, "invalid_parameter", "choose slots");
    let planned = plan("?unit=ms&skip_aperiodic=true").await.expect(200);
    assert_eq!(
        (&planned["load"], &planned["reading"]["skipped_rows"]),
        (&json!(0.5), &json!(1))
    );
}

#[tokio::test]
async fn a_list_has_the_encoding_that_a_setting_or_a_query_names() {
    let polish = &b"name,window\n\xa3\xf3d\x9f,2\n"[..];
    let folder = tempfile::tempdir().unwrap();
    let [list, settings] = ["pages.csv", "settings.toml"].map(|name| folder.path().join(name));
    std::fs::write(&list, polish).unwrap();
    std::fs::write(&settings, "encoding = 'windows-1250'").unwrap();
    let [list, settings] = [&list, &settings].map(|path| path.to_str().unwrap());
    let server = Server::new(&["--config", settings, "--pages", list]).await;
    assert_eq!(server.read("/v1/pages/1").await["name"], "Łódź");
    let planned = finish(&mut lacecast(&["plan", list, "--encoding", "cp1250"]), "").await;
    assert!(planned.out.contains("--encoding windows-1250"));

    let read = async |encoding: &str| {
        let path = format!("/v1/plan/list?encoding={encoding}");
        send(server.request(Method::POST, &path).body(polish)).await
    };
    assert_eq!(read("cp1250").await.expect(200)["pages"][0]["name"], "Łódź");
    read("utf-8")
        .await
        .problem(422, "invalid_page_file", "the option encoding");
    read("polish")
        .await
        .problem(422, "invalid_parameter", "windows-1250");
}

#[tokio::test]
async fn the_document_and_the_guide_list_the_same_error_codes_and_windows_have_their_range() {
    let document = Server::new(&[]).await.read("/openapi.json").await;
    let schemas = &document["components"]["schemas"];
    let guide = include_str!("../../docs/reference/api.md")
        .split_once("| status | codes |")
        .unwrap()
        .1;
    let mut codes: Vec<_> = guide
        .split_once("\n\n")
        .unwrap()
        .0
        .split('`')
        .skip(1)
        .step_by(2)
        .collect();
    codes.sort_unstable();
    assert_eq!(
        schemas["Problem"]["properties"]["code"]["x-extensible-enum"],
        json!(codes)
    );
    for window in [
        &schemas["Page"]["properties"]["window"],
        &schemas["Window"]["oneOf"][0],
    ] {
        assert_eq!(
            ["format", "minimum", "maximum"].map(|key| window[key].clone()),
            [json!("int64"), json!(1), json!(u32::MAX)]
        );
    }
}
