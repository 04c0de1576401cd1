//! `publish` on a folder as its owner has it: rules, compression, times, and a watch beside
//! writers.

use std::fs;
use std::io::{IoSlice, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::files::{noise, put, remove};
use crate::harness::*;
use crate::publish::{LINK, close_again, folder, name, receive, until_alike};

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
    close_again(&mut watch, &source, &["a", "b"]).await;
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
    close_again(&mut watch, &source, &["a"]).await;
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

/// Keeps a file open where no process's entry in `/proc` shows it: in a socket's queue.
fn hide(file: fs::File) -> (UnixStream, UnixStream) {
    let pair = UnixStream::pair().unwrap();
    let files = [file.as_raw_fd()];
    let (data, rights) = ([IoSlice::new(b"x")], [ControlMessage::ScmRights(&files)]);
    sendmsg::<()>(pair.0.as_raw_fd(), &data, &rights, MsgFlags::empty(), None).unwrap();
    pair
}

#[tokio::test]
async fn a_watch_holds_the_file_of_a_writer_that_proc_does_not_show() {
    let source = folder(&[]);
    let at = |path: &str| source.path().join(path);
    fs::create_dir(at("again")).unwrap();
    let server = Server::new(&LINK).await;
    let publish = ["publish", name(&source), "--window", "100ms", "--watch"];
    let mut command = server.command(&publish);
    if rustix::process::geteuid().is_root() {
        // As under the systemd unit with User=root, /proc then hides the test's open files.
        let arguments: Vec<_> = command.get_args().map(ToOwned::to_owned).collect();
        command = Command::new("setpriv");
        command
            .args(["--bounding-set=-all", env!("CARGO_BIN_EXE_lacecast")])
            .args(arguments);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
    }
    let mut watch = Process::start(&mut command);
    // The first output follows the first round.
    watch
        .child
        .stdout
        .as_mut()
        .unwrap()
        .read_exact(&mut [0])
        .unwrap();
    fs::write(at("a"), "1").unwrap();
    fs::write(at("again/c"), "1").unwrap();
    until_listed(&server, "size", [1, 1].into()).await;
    // The watch is stopped, so that no notification tells it of the writes.
    watch.signal(Signal::STOP);
    fs::remove_dir_all(at("again")).unwrap();
    let writers = ["again", "new"].map(|folder| {
        fs::create_dir(at(folder)).unwrap();
        let mut file = fs::File::create(at(folder).join("c")).unwrap();
        file.write_all(b"half").unwrap();
        hide(file)
    });
    fs::write(at("a"), "22").unwrap();
    watch.signal(Signal::CONT);
    let has_changed = async || Some(listed(&server, "size").await).filter(|sizes| sizes[0] == 2);
    eventually("the later write is on air", has_changed).await;
    fs::write(at("a"), "333").unwrap();
    let has_changed = async || Some(listed(&server, "size").await).filter(|sizes| sizes[0] == 3);
    assert_eq!(
        eventually("another round has run", has_changed).await,
        [3, 1]
    );
    drop(writers);
    until_listed(&server, "size", [3, 4, 4].into()).await;
}

#[tokio::test]
async fn a_watch_removes_a_file_only_once_it_is_complete_and_a_delete_does_not_wait() {
    let source = folder(&[("stays", 1)]);
    let server = Server::new(&LINK).await;
    put(&server, "before?window=1h", "x").await.expect(201);
    let mut watch = watch(&server, &[name(&source), "--window", "3s"]);
    watch.logged("the removal of before is held until 2").await;
    close_again(&mut watch, &source, &["stays"]).await;
    fs::write(source.path().join("brief"), "x").unwrap();
    let added =
        async || server.read("/v1/files?prefix=brief").await["files"][0]["complete_slot"].as_u64();
    let complete_slot = eventually("it is added", added).await;
    fs::remove_file(source.path().join("brief")).unwrap();
    let removed = async || {
        server.read("/v1/files?prefix=brief").await["files"][0]
            .is_null()
            .then_some(())
    };
    eventually("it is removed", removed).await;
    assert!(server.status("final_through").await + 1 >= complete_slot);

    assert_eq!(listed(&server, "path").await, ["before", "stays"]);
    remove(&server, "before").await.expect(200);
    assert_eq!(listed(&server, "path").await, ["stays"]);
}

/// Starts a proxy that gives `answer` to each upload of a path that starts with `large`. With no
/// answer, it closes the connection instead. Returns its address.
async fn proxy_with_a_limit(server: &Server, answer: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, target) = (listener.local_addr().unwrap(), server.address().to_owned());
    let relay = move |mut client: TcpStream, target: String| async move {
        let mut server = TcpStream::connect(target).await?;
        let (mut request, mut response) = ([0; 4_096], [0; 4_096]);
        loop {
            tokio::select! {
                length = client.read(&mut request) => match &request[..length?] {
                    [] => return std::io::Result::Ok(()),
                    bytes if bytes.starts_with(b"PUT /v1/files/large") => break,
                    bytes => server.write_all(bytes).await?,
                },
                Ok(length @ 1..) = server.read(&mut response) => {
                    client.write_all(&response[..length]).await?;
                }
            }
        }
        if !answer.is_empty() {
            client.write_all(answer.as_bytes()).await?;
            tokio::io::copy(&mut client, &mut tokio::io::sink()).await?;
        }
        Ok(())
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, target.clone()));
        }
    });
    address.to_string()
}

#[tokio::test]
async fn a_file_that_a_proxy_stops_is_named_with_the_cause_and_the_others_go_on() {
    let html = "HTTP/1.1 413 Request Entity Too Large\r\nContent-Type: text/html\r\nContent-Length: 12\r\nConnection: close\r\n\r\n<h1>413</h1>";
    for (answer, code, cause) in [
        (html, 1, "as too large (413)"),
        ("", 3, "the upload failed"),
    ] {
        let source = folder(&[
            ("a", 1),
            ("large1", 1_100_000),
            ("large2", 1_100_000),
            ("z", 1),
        ]);
        let server = Server::new(&LINK).await;
        let proxy = proxy_with_a_limit(&server, answer).await;
        let publish = || {
            lacecast(&[
                "publish",
                name(&source),
                "--window",
                "1min",
                "--server",
                &proxy,
            ])
        };
        let once = finish(&mut publish(), "").await;
        for text in [
            cause,
            "client_max_body_size",
            "large1 was not",
            "large2 was not",
        ] {
            once.assert_fails(code, text);
        }
        assert_eq!(listed(&server, "path").await, ["a", "z"]);

        let mut watch = Process::start(publish().arg("--watch"));
        close_again(&mut watch, &source, &["large1"]).await;
        watch.logged(cause).await;
        fs::write(source.path().join("zz"), "x").unwrap();
        until_listed(&server, "path", ["a", "z", "zz"].into()).await;
        assert!(!watch.log().contains("trying again"), "{}", watch.log());
    }
}

#[tokio::test]
#[ignore = "needs unshare, nsenter and user namespaces"]
async fn a_watch_names_the_inotify_limit_that_it_has_reached_and_tries_again() {
    for limit in ["watches", "instances"] {
        let source = folder(&[("a", 1)]);
        let server = Server::new(&LINK).await;
        // The limits in this folder belong to the user namespace of the process that writes them.
        let set = |to: u32| format!("echo {to} > /proc/sys/user/max_inotify_{limit}");
        let mut watch = Process::start(
            Command::new("unshare")
                .args([
                    "--map-root-user",
                    "sh",
                    "-c",
                    &format!("{} && exec \"$@\"", set(0)),
                    "sh",
                ])
                .args([
                    env!("CARGO_BIN_EXE_lacecast"),
                    "publish",
                    name(&source),
                    "--watch",
                ])
                .args(["--window", "100ms", "--server", &server.url])
                .stdout(Stdio::null())
                .stderr(Stdio::piped()),
        );
        let sysctl = format!("fs.inotify.max_user_{limit}");
        watch.logged(&sysctl).await;
        let raised = Command::new("nsenter")
            .args([
                "--user",
                "--preserve-credentials",
                "--target",
                &watch.child.id().to_string(),
            ])
            .args(["sh", "-c", &set(100)])
            .status();
        assert!(raised.unwrap().success());
        // Only a notification lets a file out that is closed again and again.
        eventually("a close is noticed", async || {
            fs::write(source.path().join("a"), "22").unwrap();
            (listed(&server, "size").await == [2]).then_some(())
        })
        .await;
        assert_eq!(watch.log().matches(&sysctl).count(), 1, "{}", watch.log());
    }
}
