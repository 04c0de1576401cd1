//! The way to PostgreSQL: its URL, its certificates, poolers, and a network that fails.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use reqwest::Method;
use sqlx::{Connection, PgConnection};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;

use crate::certificates::{self_signed, version_1};
use crate::harness::*;
use crate::relay::Relay;

/// The database's URL with other parameters.
fn with_query(database: &Database, query: &str) -> String {
    format!("{}?{query}", database.location.split_once('?').unwrap().0)
}

fn address(database: &Database) -> &str {
    database.location.split(['@', '/']).nth(3).unwrap()
}

/// A server that reaches its database through a relay, in plain text.
async fn behind_relay(database: &Database) -> (Server, Relay) {
    let relay = Relay::to(address(database)).await;
    let url = with_query(database, "sslmode=disable").replace(address(database), &relay.address);
    (Server::on(database, &["--database", &url]).await, relay)
}

/// The 30 s are a promise of the docs, and not a measure of speed.
async fn assert_recovers(server: &Server, name: &str) {
    let started = Instant::now();
    let page = json!({"name": name, "window": 8});
    eventually("it takes a write", async || {
        (server.post("/v1/pages", &page).await.status < 300).then_some(())
    })
    .await;
    assert!(started.elapsed() < Duration::from_secs(30));
}

#[tokio::test]
async fn a_parameter_that_asks_for_a_schema_or_for_security_is_refused() {
    let database = Database::sqlite();
    let relay = Relay::to("127.0.0.1:1").await;
    let url = |query: &str| format!("postgres://user:hunter2@{}/x?{query}", relay.address);
    for (query, cause) in [
        ("search_path=a", "options=-csearch_path"),
        ("currentSchema=a", "options=-csearch_path"),
        ("ssl=true", "sslmode=require"),
        ("sslMode=verify-full", "in lower case"),
        ("sslmode=require&sslMode=verify-full", "in lower case"),
        ("channel_binding=require", "does not give"),
        ("sslmode=require&gssencmode=require", "does not give"),
        ("sslmode=verify-full&sslcrl=list.pem", "does not give"),
        ("sslpassword=hunter2", "does not give"),
        ("sslmode=verify-ca", "name your authority"),
        ("service=news", "pg_service.conf"),
        ("host=127.0.0.1,127.0.0.1", "several hosts"),
        ("hostaddr=127.0.0.1,127.0.0.1", "several hosts"),
        ("port=1,1", "several hosts"),
    ] {
        let log = refused_start(&mut serve(&database, &["--database", &url(query)]), cause).await;
        assert!(!log.contains("hunter2"), "{log}");
    }
    for (variable, value) in [
        ("PGCHANNELBINDING", "require"),
        ("PGSSLMODE", "verify_full"),
        ("PGSERVICE", "news"),
        ("PGHOSTADDR", "localhost"),
        ("PGHOSTADDR", "127.0.0.1,127.0.0.1"),
    ] {
        refused_start(
            serve(&database, &["--database", &url("")]).env(variable, value),
            variable,
        )
        .await;
    }
    let two = format!("postgres://user:hunter2@{0},{0}/x", relay.address);
    refused_start(
        &mut serve(&database, &["--database", &two]),
        "several hosts",
    )
    .await;
    let split = format!("postgres://{}/hunter2@db/x", relay.address);
    let log = refused_start(
        &mut serve(&database, &["--database", &split]),
        "percent-encoded",
    )
    .await;
    assert!(!log.contains("hunter2"), "{log}");
    assert_eq!(relay.connections(), 0);
}

/// Asks a client for its password as PostgreSQL does. Returns all that the client has said, with
/// spaces for zero bytes.
async fn hear_login(mut client: impl AsyncRead + AsyncWrite + Unpin) -> String {
    const ASK_FOR_PASSWORD: &[u8] = b"R\0\0\0\x08\0\0\0\x03";
    let mut said = Vec::new();
    loop {
        let length = client.read_u32().await.unwrap() as usize;
        said.resize(length - 4, 0);
        client.read_exact(&mut said).await.unwrap();
        let asks_for_tls = length == 8;
        if !asks_for_tls {
            break;
        }
        client.write_all(b"N").await.unwrap();
    }
    client.write_all(ASK_FOR_PASSWORD).await.unwrap();
    client.shutdown().await.unwrap();
    client.read_to_end(&mut said).await.unwrap();
    String::from_utf8_lossy(&said).replace('\0', " ")
}

#[tokio::test]
async fn a_url_leads_where_it_leads_psql() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path().to_str().unwrap();
    let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = tcp.local_addr().unwrap().port().to_string();
    let socket = UnixListener::bind(format!("{folder}/.s.PGSQL.{port}")).unwrap();
    for (url, server, said) in [
        ("/db?hostaddr=127.0.0.1", "127.0.0.1", "database db "),
        ("/db?host=FOLDER&hostaddr=127.0.0.1", "127.0.0.1", ""),
        ("/db?host=FOLDER&host=127.0.0.1", "127.0.0.1", ""),
        ("localhost/db?hostaddr=127.0.0.1", "127.0.0.1", ""),
        ("ann@/db?host=FOLDER", folder, "user ann "),
        ("ann:a+b@:PORT/db", folder, "a+b "),
        ("127.0.0.1/db?host=FOLDER&sslmode=require", folder, ""),
        ("127.0.0.1/db?password=a+b%20c#d", "127.0.0.1", "a+b c#d "),
        ("ann:a#b%2F@127.0.0.1/db", "127.0.0.1", "a#b/ "),
        ("127.0.0.1/db?options=-c+a%3Db", "127.0.0.1", "-c a=b "),
    ] {
        let url = format!("postgresql://{url}")
            .replace("PORT", &port)
            .replace("FOLDER", folder);
        let mut verify = lacecast(&["verify", "--database", &url]);
        let mut process = Process::start(verify.env("PGHOST", folder).env("PGPORT", &port));
        let (reached, login) = tokio::select! {
            Ok((client, _)) = tcp.accept() => ("127.0.0.1", hear_login(client).await),
            Ok((client, _)) = socket.accept() => (folder, hear_login(client).await),
            _ = process.logged("error: ") => panic!("{url}: {}", process.log()),
        };
        assert!(
            reached == server && login.contains(said),
            "{url}: {reached}: {login}"
        );
        let named = process.logged("cannot open database ").await;
        assert_eq!(named, format!("postgres://{server}:{port}/db:"));
    }
    let mut verify = lacecast(&["verify", "--database", "postgres:///db"]);
    finish(verify.env("PGHOST", folder).env("PGPORT", "none"), "")
        .await
        .assert_fails(2, "PGPORT");
}

#[tokio::test]
async fn a_list_of_revoked_certificates_is_never_passed_over_in_silence() {
    let home = tempfile::tempdir().unwrap();
    fs::create_dir(home.path().join(".postgresql")).unwrap();
    for name in ["root.crt", "root.crl"] {
        fs::write(home.path().join(".postgresql").join(name), "").unwrap();
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let _hanging_up = tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    for (mode, code, cause) in [
        ("verify-full", 2, "root.crl lists revoked"),
        ("verify-ca", 2, "root.crl lists revoked"),
        ("require", 2, "root.crl lists revoked"),
        ("prefer", 1, "root.crl has no effect"),
    ] {
        let url = format!("postgres://{address}/x?sslmode={mode}");
        let mut verify = lacecast(&["verify", "--database", &url]);
        finish(verify.env("HOME", home.path()), "")
            .await
            .assert_fails(code, cause);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn allow_and_prefer_take_the_way_that_the_server_admits() {
    let rules = std::env::var("LACECAST_TEST_CLUSTER").unwrap() + "/data/pg_hba.conf";
    for (mode, rejected, one_way) in [
        ("allow", "hostnossl", "disable"),
        ("prefer", "hostssl", "require"),
    ] {
        let database = Database::postgres().await;
        let name = database.location.split(['/', '?']).nth(3).unwrap();
        let others = fs::read_to_string(&rules).unwrap();
        fs::write(
            &rules,
            format!("{rejected} {name} all all reject\n{others}"),
        )
        .unwrap();
        database.run("SELECT pg_reload_conf()").await;
        let url = |mode: &str| with_query(&database, &format!("sslmode={mode}"));
        let is_rejected = async || PgConnection::connect(&url(one_way)).await.err();
        eventually("the rule holds", is_rejected).await;

        refused_start(
            &mut serve(&database, &["--database", &url(one_way)]),
            "pg_hba.conf",
        )
        .await;
        let server = Server::on(&database, &["--database", &url(mode)]).await;
        server.register("a", 4).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn other_parameters_get_a_warning_and_options_choose_a_schema() {
    let database = Database::postgres().await;
    database.run("CREATE SCHEMA a; CREATE SCHEMA b").await;
    let mut servers = Vec::new();
    for schema in ["a", "b"] {
        let query = format!(
            "options=-csearch_path%3D{schema}&channel_binding=prefer&connect_timeout=77777"
        );
        let server = Server::on(&database, &["--database", &with_query(&database, &query)]).await;
        assert_eq!(server.register(schema, 2).await["id"], 1);
        let log = server.process.log();
        assert!(
            log.contains("\"connect_timeout\" has no effect") && !log.contains("77777"),
            "{log}"
        );
        servers.push(server);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn sslrootcert_is_the_only_authority_whenever_it_is_given() {
    let database = Database::postgres().await;
    let right = std::env::var("LACECAST_TEST_CLUSTER").unwrap() + "/cert.pem";
    let [wrong, _] = self_signed(database.folder.path(), "wrong", &[]);
    let url = |mode: &str, authority: &str| {
        with_query(
            &database,
            &format!("sslmode={mode}&sslrootcert={authority}"),
        )
    };
    let by_name = url("verify-full", &right).replace("127.0.0.1", "localhost");
    for (index, url) in [url("require", &right), url("verify-ca", &right), by_name]
        .iter()
        .enumerate()
    {
        Server::on(&database, &["--database", url])
            .await
            .register(&index.to_string(), 4)
            .await;
    }
    refused_start(
        &mut serve(&database, &["--database", &url("verify-full", &right)]),
        "subjectAltName",
    )
    .await;
    refused_start(
        &mut serve(&database, &["--database", &url("require", &wrong)]),
        "sslrootcert",
    )
    .await;
}

/// Answers one request for TLS as PostgreSQL does, and shakes hands with this certificate.
async fn tls_front(certificate: &str, key: &str) -> (String, tokio::task::JoinHandle<bool>) {
    use tokio_rustls::rustls::pki_types::pem::PemObject;
    use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
    use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
    use tokio_rustls::rustls::{ServerConfig, crypto};

    let key =
        crypto::aws_lc_rs::sign::any_supported_type(&PrivateKeyDer::from_pem_file(key).unwrap())
            .unwrap();
    let certified = CertifiedKey::new(
        vec![CertificateDer::from_pem_file(certificate).unwrap()],
        key,
    );
    let resolver = std::sync::Arc::new(SingleCertAndKey::from(certified));
    let config = ServerConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(resolver);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("postgres://user@{}/x", listener.local_addr().unwrap());
    let shaken = tokio::spawn(async move {
        let (mut socket, _) = listener.accept().await.unwrap();
        socket.read_u64().await.unwrap();
        socket.write_all(b"S").await.unwrap();
        tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(config))
            .accept(socket)
            .await
            .is_ok()
    });
    (url, shaken)
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn the_system_s_authorities_do_not_count_beside_sslrootcert() {
    let database = Database::sqlite();
    let write = |name: &str, pem: String| {
        let path = format!("{}/{name}", database.folder.path().display());
        fs::write(&path, pem).unwrap();
        path
    };
    let [public, ours] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let key = write("public.key", public.signing_key.serialize_pem());
    let public = write("public.pem", public.cert.pem());
    let ours = write("ours.pem", ours.cert.pem());
    for (mode, authority, trusted) in [
        ("verify-ca", ours.as_str(), false),
        ("verify-full", &ours, false),
        ("require", &ours, false),
        ("verify-ca", &public, true),
        ("verify-full", "system", true),
    ] {
        let (url, shaken) = tls_front(&public, &key).await;
        let url = format!("{url}?sslmode={mode}&sslrootcert={authority}");
        finish(
            lacecast(&["verify", "--database", &url]).env("SSL_CERT_FILE", &public),
            "",
        )
        .await;
        assert_eq!(shaken.await.unwrap(), trusted, "{url}");
    }
}

#[tokio::test]
async fn a_version_1_certificate_of_the_database_is_named_as_such() {
    let database = Database::sqlite();
    let [certificate, key] = version_1(database.folder.path());
    let (url, _shaken) = tls_front(&certificate, &key).await;
    refused_start(
        &mut serve(&database, &["--database", &url]),
        "X.509 version 1",
    )
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn pgbouncer_in_session_mode_lets_us_in() {
    let database = Database::postgres().await;
    let (host, port) = address(&database).split_once(':').unwrap();
    let pooler = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let folder = database.folder.path();
    fs::set_permissions(folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    fs::write(folder.join("users"), "\"lacecast\" \"not-a-real-secret\"\n").unwrap();
    let settings = format!(
        "[databases]\n* = host={host} port={port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\n\
         unix_socket_dir =\nauth_type = plain\nauth_file = users\npool_mode = session\n",
        pooler.port()
    );
    fs::write(folder.join("settings.ini"), settings).unwrap();
    let mut command = Command::new("/usr/sbin/pgbouncer");
    if rustix::process::geteuid().is_root() {
        command.uid(65_534);
    }
    let mut pgbouncer = Process::start(
        command
            .arg("settings.ini")
            .current_dir(folder)
            .stderr(Stdio::piped()),
    );
    pgbouncer.logged("process up").await;

    let url =
        with_query(&database, "sslmode=disable").replace(address(&database), &pooler.to_string());
    for round in 1..=2 {
        let server = Server::on(&database, &["--database", &url]).await;
        assert_eq!(server.register(&round.to_string(), 3).await["id"], round);
        send(server.putting(round, "x")).await.expect(201);
        assert_eq!(
            server
                .get(&format!("/v1/pages/{round}/content"))
                .await
                .bytes,
            b"x"
        );
        server.read("/v1/history").await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_latin1_database_takes_no_new_schedule_and_refuses_single_pages() {
    let database = Database::postgres_with("ENCODING 'LATIN1' TEMPLATE template0").await;
    refused_start(&mut serve(&database, &[]), "its encoding is LATIN1").await;

    let released = include_str!("../release-725cd47/postgres.sql");
    database
        .run(released.replace(|c: char| !c.is_ascii(), "?").leak())
        .await;
    let server = Server::on(&database, &[]).await;
    let pages = ["é", "ü", "ñ€", "ø"].map(|name| json!({"name": name, "window": 99}));
    let refused = server
        .post("/v1/pages/batch", json!({"pages": pages}))
        .await;
    assert_eq!(
        refused.problem(422, "invalid_name", "has no '€'")["index"],
        2
    );
    let refused = server
        .post(
            "/v1/pages",
            json!({"name": "a", "window": 99, "metadata": "天気"}),
        )
        .await;
    refused.problem(422, "invalid_metadata", "has no '天'");
    assert_eq!(server.register("café", 99).await["name"], "café");
}

/// Reads of content that the relay holds up on their way to the database.
async fn stalled_reads(
    server: &Server,
    relay: &Relay,
    count: usize,
) -> JoinSet<reqwest::Result<Answer>> {
    server.register("a", 4).await;
    send(server.putting(1, "x")).await.expect(201);
    relay.delay("FROM contents", Duration::from_secs(8));
    let reads = (0..count)
        .map(|_| try_send(server.request(Method::GET, "/v1/pages/1/content")))
        .collect();
    eventually("all the readers' connections are busy", async || {
        (relay.delayed() >= 4).then_some(())
    })
    .await;
    reads
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn reads_hold_up_neither_writes_nor_finality() {
    let database = Database::postgres().await;
    let (server, relay) = behind_relay(&database).await;
    let mut reads = stalled_reads(&server, &relay, 50).await;
    let mark = server.status("final_through").await;
    server.until_slot(mark + 15).await;
    assert_eq!(server.read("/v1/channels/1/next").await["final"], true);
    server.register("b", 4).await;
    assert!(
        reads.try_join_next().is_none(),
        "the reads are still waiting"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_recovers_from_connections_that_go_silent_or_are_dropped() {
    let database = Database::postgres().await;
    let (server, relay) = behind_relay(&database).await;
    let _reads = stalled_reads(&server, &relay, 4).await;
    relay.silence_connections();
    relay.delay("nothing", Duration::ZERO);
    assert_recovers(&server, "after silence").await;
    assert_eq!(server.get("/v1/pages/1/content").await.bytes, b"x");

    relay.drop_connections();
    assert_recovers(&server, "after a drop").await;
    let read = async || (server.get("/v1/pages/1/content").await.status == 200).then_some(());
    eventually("content is read again", read).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_is_cut_off_in_mid_statement_loses_the_lock() {
    let database = Database::postgres().await;
    let (cut_off, relay) = behind_relay(&database).await;
    let other = Server::on(&database, &[]).await;
    relay.cut_after_bind("half sent");
    let _write = tokio::spawn(try_send(
        cut_off.posting("/v1/pages", json!({"name": "half sent", "window": 2})),
    ));
    eventually("it is cut off", async || relay.has_cut().then_some(())).await;
    cut_off.process.signal(Signal::STOP);

    let not_ready = async || Some(other.get("/readyz").await).filter(|answer| answer.status == 503);
    eventually("the other owns up", not_ready).await.problem(
        503,
        "store_unavailable",
        "holding its lock",
    );
    assert_recovers(&other, "other").await;
    cut_off.process.signal(Signal::CONT);
    assert_recovers(&cut_off, "half sent").await;
    assert_eq!(cut_off.read("/v1/pages/1").await["name"], "other");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_slot_is_answered_before_it_starts_while_the_database_is_silent() {
    let database = Database::postgres().await;
    let (server, relay) = behind_relay(&database).await;
    let page = json!({"name": "a", "window": 1, "content_base64": "AAAA"});
    let after = number(&server.post("/v1/pages", page).await.expect(201)["first_slot"]);
    // This leaves a connection open for reads, which then goes silent.
    server.get("/v1/pages/1/content").await;
    relay.silence_connections();
    let path = format!("/v1/channels/1/next?wait=true&content=true&after={after}");
    let slot = server.read(&path).await;
    assert_eq!(slot["page"]["content_unavailable"], true);
    assert!(slot["starts_in_us"].as_i64().unwrap() > 0, "{slot}");
}
