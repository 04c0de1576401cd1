//! `--config` for the commands beside `serve`.

use std::fs;

use tempfile::TempDir;

use crate::harness::*;
use crate::publish::{LINK, folder, name, until_alike};

fn settings(folder: &TempDir, text: &str) -> String {
    let path = format!("{}/{}.toml", name(folder), text.len());
    fs::write(&path, text).unwrap();
    path
}

#[tokio::test]
async fn a_whole_broadcast_runs_from_files_of_settings_and_a_flag_beats_its_key() {
    let server = Server::new(&LINK).await;
    let (source, target, etc) = (
        folder(&[("a", 10), ("alerts/b", 10)]),
        folder(&[]),
        folder(&[]),
    );
    let start = |command: &str, text: &str, flags: &[&str]| {
        let mut command = lacecast(&[command, "--config", &settings(&etc, text)]);
        // That variable is the server's alone.
        Process::start(command.args(flags).env("LACECAST_CONFIG", "absent"))
    };
    let text = format!(
        "folder = {:?}\nudp = ['127.0.0.1:0']\ndelete = false",
        name(&target)
    );
    let mut receiver = start("receive", &text, &[]);
    let address = receiver.logged("listening on ").await;
    let remote = format!("server = 'http://{}'", server.address());
    let text = format!("{remote}\nudp = '{address}'\nfill = true\nname = 'north'\nttl = 3");
    let _transmitter = start("transmit", &text, &["--name", "south"]);
    let text = format!(
        "{remote}\npaths = [{:?}]\nwindow = '1h'\nwindow_for = ['alerts/**=90']\nloss = '5%'\nwatch = true",
        name(&source)
    );
    let mut publisher = start("publish", &text, &["--window", "700"]);
    crate::publish::close_again(&mut publisher, &source, &["a", "alerts/b"]).await;
    until_alike(&source, &target).await;
    let files = server.read("/v1/files").await;
    assert_eq!(column(&files["files"], "window"), [700, 90]);
    assert_eq!(column(&files["files"], "loss"), [0.05, 0.05]);
    assert_eq!(
        column(
            &server.read("/v1/transmitters").await["transmitters"],
            "name"
        ),
        ["south"]
    );
}

#[tokio::test]
async fn a_fault_in_the_settings_is_named_with_its_file() {
    let etc = folder(&[]);
    for (command, text, cause) in [
        (
            "receive",
            "folder = 'a'",
            ".toml: the following required arguments were not provided: --udp",
        ),
        ("receive", "delete = 'yes'", "delete must be true or false"),
        (
            "transmit",
            "udp = [['a']]",
            "udp must be a string or a whole number",
        ),
        ("transmit", "fill = '180%'", "--fill"),
        (
            "transmit",
            "read_token = 'secret'",
            "LACECAST_READ_TOKEN or token_file",
        ),
        (
            "publish",
            "folder = 'site'",
            "unknown setting \"folder\"; the settings are paths, ",
        ),
        ("publish", "\nwindow = ", ".toml: line 2"),
    ] {
        let mut command = lacecast(&[command, "--config", &settings(&etc, text)]);
        finish(&mut command, "").await.assert_fails(2, cause);
    }
}
