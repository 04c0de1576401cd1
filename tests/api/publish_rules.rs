//! `publish` on a folder as its owner has it: rules, compression, times, and a watch beside writers.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, UNIX_EPOCH};

use tempfile::TempDir;

use crate::files::{noise, put};
use crate::harness::*;
use crate::publish::{LINK, folder, name, receive, until_alike};

async fn listed(server: &Server, field: &str) -> Vec<Value> {
    column(&server.read("/v1/files").await["files"], field)
}

async fn until_listed(server: &Server, field: &str, wanted: Value) {
    let is_so = async || (Value::from(listed(server, field).await) == wanted).then_some(());
    eventually(&format!("{field} is {wanted}"), is_so).await;
}

async fn serve_as_planned(plan: &Value) -> Server {
    let rate = format!("{}bit", plan["rate_bps"]);
    Server::new(&["--rate", &rate, "--max-channels", "1"]).await
}

fn watch(server: &Server, flags: &[&str]) -> Process {
    Process::start(
        server
            .command(&["publish", "--watch", "--prune"])
            .args(flags),
    )
}

#[tokio::test]
async fn plan_names_a_rate_at_which_publish_with_the_same_rules_fits() {
    let site = folder(&[
        (".git/config", 9),
        ("alerts/a/fog", 20_000),
        ("b", 300_000),
        ("c.tmp", 1),
    ]);
    fs::write(site.path().join("text"), "words ".repeat(70_000)).unwrap();
    std::os::unix::fs::symlink("nowhere", site.path().join(".#lock")).unwrap();
    let rules = "--window 2min --window-for *=1min --window-for alerts/**=2s --exclude .git --exclude *.tmp --exclude .#* --gzip";
    let rules: Vec<_> = [name(&site)].into_iter().chain(rules.split(' ')).collect();
    let plan = finish(lacecast(&["plan", "--json"]).args(&rules), "")
        .await
        .json();
    let server = serve_as_planned(&plan).await;
    let published = finish(server.command(&["publish"]).args(&rules), "").await;
    assert!(
        published.code == Some(0) && published.err.is_empty(),
        "{}",
        published.err
    );
    assert_eq!(listed(&server, "path").await, ["alerts/a/fog", "b", "text"]);
    let windows: Vec<_> = listed(&server, "window").await.iter().map(number).collect();
    assert_eq!(windows[1] / windows[0], 30);
    assert_eq!(
        listed(&server, "parts")
            .await
            .iter()
            .map(number)
            .sum::<u64>(),
        plan["parts"]
    );

    let careless = [
        "publish",
        name(&site),
        "--window",
        "60000",
        "--prefix",
        "warnings",
        "--exclude",
        ".#*",
        "--dry-run",
    ];
    let warned = finish(&mut server.command(&careless), "").await.err;
    for warning in ["--exclude .git", "--prefix warnings/", "write 60000s"] {
        assert!(warned.contains(warning), "{warned}");
    }
}

#[tokio::test]
async fn a_list_has_a_loss_for_each_file_and_is_planned_by_their_sizes() {
    let source = folder(&[("chart", 150_000), ("note", 10)]);
    let list = format!("{}/list.csv", name(&source));
    fs::write(&list, "file,window,loss\nchart,10s,5%\nnote,1s,\n").unwrap();
    let plan = finish(&mut lacecast(&["plan", &list, "--json"]), "")
        .await
        .json();
    let server = serve_as_planned(&plan).await;
    finish(
        &mut server.command(&["publish", "--list", &list, "--json"]),
        "",
    )
    .await
    .json();
    assert_eq!(listed(&server, "loss").await, [0.05, 0.0]);
    fs::write(&list, "file,window,loss\nchart,10s,much\n").unwrap();
    let refused = finish(&mut server.command(&["publish", "--list", &list]), "").await;
    assert!(
        refused.code == Some(2) && refused.err.contains("line 2"),
        "{}",
        refused.err
    );
}

#[tokio::test]
async fn a_receiver_gets_the_original_bytes_of_gzip_with_their_time_and_executable_bit() {
    for loss in ["0", "5%"] {
        let source = folder(&[("noise", 3_000), ("empty", 0)]);
        let (script, large) = (source.path().join("script"), source.path().join("large"));
        fs::write(&script, "echo hello\n".repeat(40_000)).unwrap();
        fs::write(&large, [noise(3, 300_000), vec![0; 1_200_000]].concat()).unwrap();
        fs::set_permissions(&script, fs::Permissions::from_mode(0o4755)).unwrap();
        let date = |seconds| {
            fs::File::open(&script)
                .unwrap()
                .set_modified(UNIX_EPOCH + Duration::from_secs(seconds))
                .unwrap()
        };
        date(1_000_000_000);
        let server = Server::new(&LINK).await;
        let publish = [
            "publish",
            name(&source),
            "--window",
            "1s",
            "--gzip",
            "--loss",
            loss,
            "--json",
        ];
        finish(&mut server.command(&publish), "").await.json();
        assert_eq!(
            listed(&server, "size").await,
            [0, 1_500_000, 3_000, 440_000]
        );
        let sent: Vec<_> = listed(&server, "sent_size")
            .await
            .iter()
            .map(number)
            .collect();
        assert!(
            sent[1] < 310_000 && sent[2] == 3_000 && sent[3] < 3_000,
            "{sent:?}"
        );
        let download = server
            .request(reqwest::Method::GET, "/v1/files/large")
            .send()
            .await
            .unwrap();
        assert!(download.bytes().await.unwrap() == fs::read(&large).unwrap());

        let target = TempDir::new().unwrap();
        let (_receiver, address) = receive(&target, &[]).await;
        let _transmitter =
            Process::start(&mut server.command(&["transmit", "--fill", "--udp", &address]));
        until_alike(&source, &target).await;
        let found = |file: &str| target.path().join(file).metadata().unwrap();
        assert_eq!(
            found("script").modified().unwrap(),
            script.metadata().unwrap().modified().unwrap()
        );
        assert_eq!(
            ["script", "noise"].map(|file| found(file).permissions().mode() & 0o7100),
            [0o100, 0]
        );

        date(1_500_000_000);
        assert_eq!(
            finish(&mut server.command(&publish), "").await.json()["unchanged"],
            4
        );
        fs::set_permissions(&script, fs::Permissions::from_mode(0o644)).unwrap();
        assert_eq!(
            finish(&mut server.command(&publish), "").await.json()["unchanged"],
            3
        );
        eventually("it is not executable", async || {
            (found("script").permissions().mode() & 0o111 == 0).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn gzip_stays_with_a_file_and_is_used_only_where_it_gains() {
    let server = Server::new(&LINK).await;
    let first = put(&server, "a?window=1min&gzip=true", noise(1, 1_100_000))
        .await
        .expect(201);
    assert_eq!(
        (&first["gzip"], &first["sent_size"]),
        (&true.into(), &1_100_000.into())
    );
    let second = put(&server, "a", vec![7; 1_100_000]).await.expect(200);
    assert!(number(&second["sent_size"]) < 3_000 && second["size"] == 1_100_000);
    assert_eq!(
        put(&server, "a?gzip=false", vec![7; 1_100_000])
            .await
            .expect(200)["sent_size"],
        1_100_000
    );
}

#[tokio::test]
async fn a_watch_holds_a_half_written_file_in_a_new_folder_and_goes_on_past_one_that_it_cannot_read()
 {
    let source = folder(&[("a", 1), ("b", 1)]);
    let at = |path: &str| source.path().join(path);
    let server = Server::new(&LINK).await;
    let mut watch = watch(&server, &[name(&source), "--window", "100ms"]);
    until_listed(&server, "size", [1, 1].into()).await;
    fs::create_dir_all(at("new/deep")).unwrap();
    let mut slow = fs::File::create(at("new/deep/c")).unwrap();
    slow.write_all(b"half").unwrap();
    watch.logged("new/deep/c is held until its writer").await;
    std::os::unix::fs::symlink("nowhere", at("link")).unwrap();
    fs::rename(at("link"), at("b")).unwrap();
    fs::write(at("a"), "22").unwrap();
    watch.logged("stays as it is on air").await;
    until_listed(&server, "size", [2, 1].into()).await;
    slow.write_all(b"rest").unwrap();
    drop(slow);
    until_listed(&server, "size", [2, 1, 8].into()).await;
    assert_eq!(listed(&server, "version").await, [2, 1, 1]);
}

#[tokio::test]
async fn a_watch_says_what_it_holds_and_a_shorter_window_ends_the_hold() {
    let source = folder(&[("a", 1), ("b", 1)]);
    let list = format!("{}/list.csv", name(&source));
    fs::write(&list, "file,window\na,1h\nmissing,1h\n").unwrap();
    let server = Server::new(&LINK).await;
    let mut watch = watch(&server, &["--list", &list]);
    until_listed(&server, "size", [1].into()).await;
    fs::write(source.path().join("a"), "22").unwrap();
    watch.logged("the change of a is held until 2").await;
    fs::write(&list, "file,window\na,200ms\nmissing,1h\n").unwrap();
    until_listed(&server, "size", [2].into()).await;
}

#[tokio::test]
async fn a_watch_waits_for_its_server_and_sends_a_growing_log_as_it_stands() {
    let source = folder(&[("log", 1)]);
    let address = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let url = format!("http://{address}");
    let mut watch = Process::start(&mut lacecast(&[
        "publish",
        name(&source),
        "--window",
        "100ms",
        "--watch",
        "--server",
        &url,
    ]));
    watch.logged("trying again").await;
    let data = TempDir::new().unwrap();
    let (database, listen) = (format!("{}/db", name(&data)), address.to_string());
    let _server = Process::start(
        lacecast(&["serve", "--database", &database, "--listen", &listen]).args(LINK),
    );
    let append = async {
        loop {
            let mut log = fs::File::options()
                .append(true)
                .open(source.path().join("log"))
                .unwrap();
            log.write_all(b"line\n").unwrap();
            drop(log);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        () = append => {}
        _ = watch.logged("log keeps changing, and goes out as it stands") => {}
    }
}
