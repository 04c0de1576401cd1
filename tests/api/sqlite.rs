//! A SQLite file among links, other users and read-only folders.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::harness::*;

fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[tokio::test]
async fn one_file_takes_one_server_by_whatever_path() {
    let database = Database::sqlite();
    let path = |name: &str| {
        database
            .folder
            .path()
            .join(name)
            .to_str()
            .unwrap()
            .to_owned()
    };
    fs::create_dir(path("disk")).unwrap();
    symlink("disk/real.db", path("link.db")).unwrap();
    let _server = Server::on(&database, &["--database", &path("link.db")]).await;
    let assert_refused = async |name: &str| {
        refused_start(
            &mut serve(&database, &["--database", &path(name)]),
            "another lacecast process",
        )
        .await;
    };
    assert_refused("link.db").await;
    assert_refused("disk/real.db").await;
    if cfg!(target_os = "linux") {
        fs::hard_link(path("disk/real.db"), path("hard.db")).unwrap();
        assert_refused("hard.db").await;
        fs::remove_file(path("disk/real.db.lock")).unwrap();
        assert_refused("disk/real.db").await;
    }
}

#[tokio::test]
async fn a_server_s_address_is_never_taken_for_a_file() {
    let database = Database::sqlite();
    for text in [
        "host=db password=hunter2",
        "dbname = x password='hunter2'",
        "Host=db;User ID=u;Password=hunter2",
        "user:hunter2@db",
        "postgres:user:hunter2@db",
    ] {
        let mut command = serve(&database, &["--database", text]);
        let log = refused_start(command.current_dir(&database.folder), "postgres://USER").await;
        assert!(!log.contains("hunter2"), "{log}");
        let mut command = lacecast(&["copy", "--from", "x.db", "--to", text]);
        finish(command.current_dir(&database.folder), "")
            .await
            .assert_fails(2, "postgres://USER");
    }
    assert_eq!(names_in(database.folder.path()), [""; 0]);
    for text in ["./host=1.db", "day=1.db", "me@home.db"] {
        Server::start(serve(&database, &["--database", text]).current_dir(&database.folder)).await;
    }
}

/// The binary, run by a user whom permissions bind, which root is not.
fn unprivileged(scratch: &Path, arguments: &[&str]) -> Command {
    if !rustix::process::geteuid().is_root() {
        return lacecast(arguments);
    }
    let program = scratch.join("lacecast");
    if !program.exists() {
        // In another process: a child that some other test forks meanwhile would keep the copy
        // busy.
        assert!(
            Command::new("cp")
                .arg(env!("CARGO_BIN_EXE_lacecast"))
                .arg(&program)
                .status()
                .unwrap()
                .success()
        );
    }
    let mut command = Command::new(program);
    command
        .args(arguments)
        .env_clear()
        .uid(65_534)
        .gid(65_534)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

#[tokio::test]
async fn reading_a_database_leaves_nothing_beside_it_and_needs_no_right_to_write() {
    let scratch = tempfile::tempdir().unwrap();
    fs::set_permissions(&scratch, Permissions::from_mode(0o777)).unwrap();
    for (ending, signal, lost_files) in [
        ("stopped", Signal::TERM, &["lacecast.db.lock"][..]),
        ("crashed", Signal::KILL, &[]),
        ("copied after a crash", Signal::KILL, &["lacecast.db-shm"]),
    ] {
        let database = Database::sqlite();
        let folder = database.folder.path();
        let mut server = Server::on(&database, &[]).await;
        server.register("kept", 2).await;
        server.process.stop(signal).await;
        for file in lost_files {
            fs::remove_file(folder.join(file)).unwrap();
        }
        let before = names_in(folder);
        for mode in [0o777, 0o555] {
            fs::set_permissions(folder, Permissions::from_mode(mode)).unwrap();
            let target =
                |name: &str| format!("{}/{ending} {mode} {name}", scratch.path().display());
            for arguments in [
                &["verify", "--database", &database.location][..],
                &[
                    "backup",
                    &target("backup"),
                    "--database",
                    &database.location,
                ],
                &[
                    "copy",
                    "--from",
                    &database.location,
                    "--to",
                    &target("copy"),
                ],
            ] {
                let done = finish(&mut unprivileged(scratch.path(), arguments), "").await;
                assert!(
                    done.out.contains("at revision 1"),
                    "{ending}, {mode:o}: {}",
                    done.err
                );
                assert_eq!(names_in(folder), before, "{ending}: {arguments:?}");
            }
        }
        fs::set_permissions(folder, Permissions::from_mode(0o700)).unwrap();
    }
}
