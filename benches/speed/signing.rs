//! What signatures cost the transmitter and the receiver.

use std::process::Stdio;
use std::time::Duration;

use crate::fill::publish;
use crate::harness::{Process, Server, eventually, lacecast};
use crate::large_files::write_noise;
use crate::report::{Target, ratio, rounds};

/// The processor time of each, in milliseconds, from their start until 6 s into the air.
async fn mirror(server: &Server, is_signed: bool) -> [f64; 2] {
    let folder = tempfile::tempdir().unwrap();
    let [private, public, status] =
        ["private", "public", "status"].map(|name| folder.path().join(name));
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    std::fs::write(&private, key.serialize_pem()).unwrap();
    std::fs::write(&public, key.public_key_pem()).unwrap();
    let mut receive = lacecast(&[
        "receive",
        "--udp",
        "127.0.0.1:0",
        "--delete",
        "--status-file",
    ]);
    receive.arg(&status).arg(folder.path().join("in"));
    if is_signed {
        receive.arg("--trust").arg(public);
    }
    let mut receiver = Process::start(receive.stdout(Stdio::null()));
    let address = receiver.logged("listening on ").await;
    let mut transmit = server.command(&["transmit", "--udp", &address]);
    if is_signed {
        transmit.arg("--key").arg(private);
    }
    let mut transmitter = Process::start(&mut transmit);
    transmitter.logged("on air").await;
    tokio::time::sleep(Duration::from_secs(6)).await;
    eventually("it is complete", async || {
        let status = std::fs::read_to_string(&status).ok()?;
        status.contains(r#""complete":true"#).then_some(())
    })
    .await;
    [transmitter, receiver].map(|process| 1e3 * process.cpu_seconds())
}

pub async fn cost() {
    for (what, rate, files, size) in [
        ("a gigabit of large files", "1Gbit", 4, 100_000_000),
        ("10,000 small files", "100Mbit", 10_000, 300),
    ] {
        let server = Server::new(&["--rate", rate]).await;
        let folder = tempfile::tempdir().unwrap();
        for name in 0..files {
            write_noise(&folder.path().join(name.to_string()), size);
        }
        let (_, first_slot) = publish(&server, folder.path(), &["--window", "4s"]).await;
        server.until_slot(first_slot).await;
        let [sending, receiving, signing, checking] = rounds(3, async || {
            let ([a, b], [c, d]) = (mirror(&server, false).await, mirror(&server, true).await);
            [a, b, c, d]
        })
        .await;
        for (who, signed, plain) in [
            ("transmitter", signing, sending),
            ("receiver", checking, receiving),
        ] {
            ratio(
                &format!("{what}, signed: the {who}'s processor time"),
                &signed,
                &plain,
                "ms",
                Target::AtMost(1.1),
            );
        }
    }
}
