use reqwest::Method;

use crate::harness::*;
use crate::relay::Relay;

#[tokio::test]
async fn every_route_asks_for_the_right_token() {
    let database = Database::new().await;
    let file = database.folder.path().join("read-tokens");
    std::fs::write(&file, "\u{feff}reader-old\r\nreader-new\r\n").unwrap();
    let mut command = serve(
        &database,
        &[
            "--read-token-file",
            file.to_str().unwrap(),
            "--log-level",
            "trace",
        ],
    );
    let server = Server::start(command.env("LACECAST_WRITE_TOKEN", "writer-old,writer-new")).await;
    send(
        server
            .posting("/v1/pages", json!({"name": "a", "window": 2}))
            .bearer_auth("writer-old"),
    )
    .await
    .expect(201);

    let document = send(
        server
            .request(Method::GET, "/openapi.json")
            .bearer_auth("reader-old"),
    )
    .await
    .expect(200);
    let paths = document["paths"].as_object().unwrap();
    let operations = paths.iter().flat_map(|(path, item)| {
        item.as_object()
            .unwrap()
            .keys()
            .map(move |method| (method.to_uppercase(), path.as_str()))
    });
    let operations: Vec<_> = operations
        .chain([("GET".into(), "/openapi.json")])
        .collect();
    assert!(operations.len() > 20);
    for (method, path) in operations {
        let mut statuses = Vec::new();
        for token in [
            None,
            Some("writer-ol"),
            Some("reader-new"),
            Some("writer-new"),
        ] {
            let request = token.iter().fold(
                server.request(method.parse().unwrap(), &path.replace("{id}", "1")),
                |request, token| request.bearer_auth(token),
            );
            statuses.push(
                Some(request.send().await.unwrap().status().as_u16())
                    .filter(|status| [401, 403].contains(status)),
            );
        }
        let expected = match (method.as_str(), path) {
            (_, "/healthz" | "/readyz") => [None; 4],
            ("GET", _) | (_, "/v1/plan" | "/v1/plan/files" | "/v1/plan/list") => {
                [Some(401), Some(401), None, None]
            }
            _ => [Some(401), Some(401), Some(403), None],
        };
        assert_eq!(statuses, expected, "{method} {path}");
    }
    for path in ["/", "/docs", "/assets/swagger-ui-bundle.js"] {
        assert!(server.get(path).await.bytes.len() > 200, "{path}");
    }
    finish(&mut server.command(&["status"]), "")
        .await
        .assert_fails(1, "no token was given");
    finish(&mut server.command(&["transmit"]), "")
        .await
        .assert_fails(1, "no token was given");
    assert_eq!(
        finish(
            server
                .command(&["status", "--json"])
                .env("LACECAST_READ_TOKEN", "reader-old"),
            ""
        )
        .await
        .json()["policy"],
        "dynamic"
    );
    assert!(!server.process.log().contains("writer-") && !server.process.log().contains("reader-"));
}

#[tokio::test]
async fn a_foreign_web_page_can_neither_read_nor_change() {
    let server = Server::new(&[
        "--cors-origin",
        "https://Friend.example/",
        "--allow-host",
        "radio.example",
    ])
    .await;
    let read = async |headers: &[(&str, &str)]| {
        send(headers.iter().fold(
            server.request(Method::GET, "/v1/status"),
            |request, (name, value)| request.header(*name, *value),
        ))
        .await
    };
    read(&[("host", "rebound.example:8080")])
        .await
        .problem(403, "foreign_host", "--allow-host");
    read(&[("origin", "https://foreign.example")])
        .await
        .problem(403, "foreign_origin", "--cors-origin");
    read(&[("origin", "null")])
        .await
        .problem(403, "foreign_origin", "origin");
    read(&[
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-dest", "script"),
    ])
    .await
    .problem(403, "foreign_origin", "origin");
    let forged = server
        .posting("/v1/pages", json!({"name": "a", "window": 2}))
        .header("origin", "http://127.0.0.1:1");
    send(forged).await.problem(403, "foreign_origin", "origin");
    for header in [
        ("host", "localhost:1"),
        ("host", "[::1]:1"),
        ("host", "[::1]"),
        ("host", "Radio.example"),
        ("origin", &server.url),
    ] {
        let answer = read(&[header]).await;
        assert_eq!(
            (answer.status, answer.header("access-control-allow-origin")),
            (200, ""),
            "{header:?}"
        );
    }
    assert_eq!(
        read(&[("origin", "https://friend.example")])
            .await
            .header("access-control-allow-origin"),
        "https://friend.example"
    );
    let preflight = server
        .request(Method::OPTIONS, "/v1/pages")
        .header("origin", "https://friend.example");
    assert!(
        send(preflight.header("access-control-request-method", "POST"))
            .await
            .header("access-control-allow-methods")
            .contains("POST")
    );
    assert_eq!(server.status("pages").await, 0);
}

#[tokio::test]
async fn an_open_server_is_never_an_accident() {
    let database = Database::sqlite();
    finish(&mut serve(&database, &["--listen", "0.0.0.0:0"]), "")
        .await
        .assert_fails(2, "--allow-anonymous");
    finish(serve(&database, &[]).env("LACECAST_WRITE_TOKEN", " "), "")
        .await
        .assert_fails(2, "holds no token");
    let server = Server::start(serve(&database, &[]).env("LACECAST_READ_TOKEN", "reader")).await;
    server
        .retire(1)
        .await
        .problem(401, "unauthorized", "write token");
}

#[tokio::test]
async fn tls_works_from_a_certificate_and_a_key() {
    let database = Database::new().await;
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let [certificate, key] = [
        ("cert.pem", made.cert.pem()),
        ("key.pem", made.signing_key.serialize_pem()),
    ]
    .map(|(name, pem)| {
        let path = database.folder.path().join(name);
        std::fs::write(&path, pem).unwrap();
        path.to_str().unwrap().to_owned()
    });
    finish(
        &mut serve(&database, &["--tls-cert", &key, "--tls-key", &key]),
        "",
    )
    .await
    .assert_fails(1, "certificate");
    let server = Server::on(&database, &["--tls-cert", &certificate, "--tls-key", &key]).await;
    assert!(server.url.starts_with("https://"));
    assert_eq!(
        finish(
            &mut server.command(&["register", "a", "2", "--json", "--ca-cert", &certificate]),
            ""
        )
        .await
        .json()["id"],
        1
    );
    assert_ne!(
        finish(&mut server.command(&["status"]), "").await.code,
        Some(0),
        "an unknown authority is not trusted"
    );
}

#[tokio::test]
async fn a_token_for_this_machine_goes_to_no_proxy() {
    let server = Server::new(&[]).await;
    let proxy = Relay::to(server.address()).await;
    for host in ["127.0.0.1", "localhost"] {
        let mut command = lacecast(&["health", "--server", &server.url.replace("127.0.0.1", host)]);
        for variable in ["HTTP_PROXY", "http_proxy", "ALL_PROXY"] {
            command.env(variable, format!("http://{}", proxy.address));
        }
        assert_eq!(
            finish(command.env("LACECAST_READ_TOKEN", "secret"), "")
                .await
                .out,
            "ok\n"
        );
    }
    assert_eq!((proxy.connections(), proxy.count("secret")), (0, 0));
}

#[tokio::test]
async fn a_location_has_the_prefix_that_a_proxy_names_and_never_another_host() {
    let server = Server::new(&[]).await;
    let registering = || server.posting("/v1/pages", json!({"name": "a", "window": 2}));
    assert_eq!(send(registering()).await.header("location"), "/v1/pages/1");
    for (prefix, wanted) in [
        ("/lace", "/lace/v1/pages/1"),
        ("/a/b/", "/a/b/v1/pages/1"),
        ("/", "/v1/pages/1"),
        ("//other.example", "/v1/pages/1"),
        ("/\\other.example", "/v1/pages/1"),
        ("https://other.example", "/v1/pages/1"),
    ] {
        let answer = send(registering().header("x-forwarded-prefix", prefix)).await;
        assert_eq!(answer.header("location"), wanted, "{prefix}");
    }
}
