//! SIGHUP: new tokens and a new certificate, with no restart.

use std::fs;

use reqwest::Method;

use crate::harness::*;

/// Sends SIGHUP, and waits until the server's log has `text` once more.
pub async fn reload(server: &Server, text: &str) {
    let count = || server.process.log().matches(text).count();
    let before = count();
    server.process.signal(Signal::HUP);
    eventually(text, async || (count() > before).then_some(())).await;
}

#[tokio::test]
async fn tokens_change_together_or_not_at_all_and_streams_go_on() {
    let database = Database::new().await;
    let [write, read] =
        ["write", "read"].map(|name| format!("{}/{name}", database.folder.path().display()));
    fs::write(&write, "old-writer").unwrap();
    fs::write(&read, "old-reader").unwrap();
    let server = Server::on(
        &database,
        &["--write-token-file", &write, "--read-token-file", &read],
    )
    .await;
    let status = async |token: &str| {
        let request = server.posting("/v1/pages", json!({"name": "a", "window": 1}));
        send(request.bearer_auth(token)).await.status
    };
    assert_eq!(status("old-writer").await, 201);
    let stream = server
        .request(Method::GET, "/v1/channels/1/stream")
        .bearer_auth("old-reader");
    let mut stream = stream.send().await.unwrap();

    fs::write(&write, "new-writer").unwrap();
    fs::write(&read, "\n").unwrap();
    reload(&server, "holds no token").await;
    fs::remove_file(&read).unwrap();
    reload(&server, "the old settings stay").await;
    assert_eq!(
        [
            status("old-writer").await,
            status("new-writer").await,
            status("old-reader").await
        ],
        [200, 401, 403]
    );

    let commented = "# old-reader\n####\n#rotated in May\nnew-reader #ours\nwith#in\n#alone";
    fs::write(&read, commented).unwrap();
    reload(&server, "reloaded any").await;
    for word in ["#", "####", "#rotated", "May", "#ours"] {
        assert_eq!(status(word).await, 401, "{word}");
    }
    for token in ["with#in", "#alone"] {
        assert_eq!(status(token).await, 403, "{token}");
    }
    assert_eq!(
        [status("old-writer").await, status("new-writer").await],
        [401, 200]
    );
    assert_eq!(
        [status("old-reader").await, status("new-reader").await],
        [401, 403]
    );
    let final_through = server
        .with_token("new-reader")
        .status("final_through")
        .await;
    let later = format!("id: {}\n", final_through + 2);
    let mut events = String::new();
    while !events.contains(&later) {
        events += str::from_utf8(&stream.chunk().await.unwrap().unwrap()).unwrap();
    }
    let log = server.process.log();
    assert!(
        !log.contains("-writer") && !log.contains("-reader"),
        "{log}"
    );
}

#[tokio::test]
async fn a_renewed_certificate_is_served_once_its_key_is_there_too() {
    let database = Database::new().await;
    let path = |name: &str| format!("{}/{name}", database.folder.path().display());
    for name in ["old", "new"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        fs::write(path(&format!("{name}.pem")), made.cert.pem()).unwrap();
        fs::write(
            path(&format!("{name}.key")),
            made.signing_key.serialize_pem(),
        )
        .unwrap();
    }
    let install = |from, to| fs::copy(path(from), path(to)).unwrap();
    install("old.pem", "pem");
    install("old.key", "key");
    let server = Server::on(
        &database,
        &["--tls-cert", &path("pem"), "--tls-key", &path("key")],
    )
    .await;
    let is_served = async |certificate| {
        let mut health = server.command(&["health", "--ca-cert", &path(certificate)]);
        finish(&mut health, "").await.code == Some(0)
    };
    install("new.pem", "pem");
    reload(&server, "do not go together").await;
    assert!(is_served("old.pem").await && !is_served("new.pem").await);
    install("new.key", "key");
    reload(&server, "reloaded any").await;
    assert!(!is_served("old.pem").await && is_served("new.pem").await);
}
