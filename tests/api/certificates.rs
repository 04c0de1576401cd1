//! Certificates as `openssl` makes them by default.

use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

/// Writes `NAME.pem` and `NAME.key` in the folder, and returns their paths.
pub fn self_signed(folder: &Path, name: &str, options: &[&str]) -> [String; 2] {
    let [certificate, key] =
        ["pem", "key"].map(|ending| format!("{}/{name}.{ending}", folder.display()));
    let mut openssl = Command::new("openssl");
    openssl.args([
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=localhost",
    ]);
    let made = openssl
        .args(["-out", &certificate, "-keyout", &key])
        .args(options)
        .output()
        .unwrap();
    assert!(made.status.success(), "{made:?}");
    [certificate, key]
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn a_plain_self_signed_certificate_is_trusted_for_its_own_name_alone() {
    let database = Database::sqlite();
    let folder = database.folder.path();
    let [other, other_key] = self_signed(folder, "other", &[]);
    for (options, right_host, wrong_host) in [
        (&[][..], "localhost", "127.0.0.1"),
        (
            &["-addext", "subjectAltName=IP:127.0.0.1"],
            "127.0.0.1",
            "localhost",
        ),
    ] {
        let [certificate, key] = self_signed(folder, "server", options);
        let server = Server::on(&database, &["--tls-cert", &certificate, "--tls-key", &key]).await;
        let health = async |host: &str, authority: &str| {
            let url = server.url.replace("127.0.0.1", host);
            finish(
                &mut lacecast(&["health", "--server", &url, "--ca-cert", authority]),
                "",
            )
            .await
        };
        assert_eq!(health(right_host, &certificate).await.out, "ok\n");
        health(wrong_host, &certificate)
            .await
            .assert_fails(3, "subjectAltName");
        health(right_host, &other)
            .await
            .assert_fails(3, "--ca-cert");
        let mismatched = ["--tls-cert", &certificate, "--tls-key", &other_key];
        refused_start(&mut serve(&database, &mismatched), "do not go together").await;
    }
}

/// Like `self_signed`, but of X.509 version 1, which OpenSSL made by default until 3.2.
pub fn version_1(folder: &Path) -> [String; 2] {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut der = rcgen::CertificateParams::new(["localhost".into()])
        .unwrap()
        .self_signed(&key)
        .unwrap()
        .der()
        .to_vec();
    // The version is an optional field at the start. Without it, two lengths shrink.
    assert_eq!(der[8..13], [0xa0, 0x03, 0x02, 0x01, 0x02]);
    der.drain(8..13);
    for at in [2, 6] {
        let length = u16::from_be_bytes([der[at], der[at + 1]]) - 5;
        der[at..at + 2].copy_from_slice(&length.to_be_bytes());
    }
    let pem = format!(
        "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
        BASE64_STANDARD.encode(der)
    );
    [("v1.pem", pem), ("v1.key", key.serialize_pem())].map(|(name, text)| {
        let path = format!("{}/{name}", folder.display());
        std::fs::write(&path, text).unwrap();
        path
    })
}

#[tokio::test]
async fn a_version_1_certificate_is_named_as_such() {
    let database = Database::sqlite();
    let [certificate, key] = version_1(database.folder.path());
    let arguments = ["--tls-cert", &certificate, "--tls-key", &key];
    refused_start(&mut serve(&database, &arguments), "X.509 version 1").await;
}
