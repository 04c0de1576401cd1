//! `receive` loses no output when it, or the reader of its pipe, is killed.

use std::fs;

use tempfile::TempDir;

use crate::air::lines;
use crate::files::put;
use crate::harness::*;
use crate::publish::{LINK, name, receive};
use crate::receive::write_keys;

#[tokio::test]
async fn the_commands_that_a_killed_receiver_owed_are_run_by_the_next() {
    let server = Server::new(&LINK).await;
    for number in 0..10 {
        put(&server, &format!("f{number}?window=200ms"), "x")
            .await
            .expect(201);
    }
    let (target, notes) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let log = notes.path().join("log");
    // This command lasts for as long as its receiver.
    let slow = "while kill -0 $PPID; do sleep 0.1; done";
    let (mut receiver, address) = receive(&target, &["--delete", "--exec", slow]).await;
    let _transmitter = Process::start(&mut server.command(&["transmit", "--udp", &address]));
    let has_all = async || (receiver.log().matches("received f").count() == 10).then_some(());
    eventually("every file has come", has_all).await;
    receiver.stop(Signal::KILL).await;

    let quick = format!("echo $LACECAST_PATH >>{}", log.display());
    for _ in 0..2 {
        let flags = [
            "--udp",
            "127.0.0.1:0",
            "--delete",
            "--exec",
            &quick,
            "--duration",
            "100ms",
        ];
        finish(lacecast(&["receive", name(&target)]).args(flags), "").await;
        assert_eq!(fs::read_to_string(&log).unwrap().lines().count(), 10);
    }
}

#[tokio::test]
async fn a_content_that_a_closed_pipe_did_not_take_is_printed_by_the_next_run() {
    let folder = TempDir::new().unwrap();
    let [private, public] = write_keys(&folder);
    let state = format!("{}/state", name(&folder));
    let server = Server::new(&LINK).await;
    let page = json!({"name": "alarm", "window": "50ms", "content_base64": "aGk="});
    server.post("/v1/pages", page).await.expect(201);
    for is_read in [false, true] {
        let flags = [
            "--pages",
            "--trust",
            &public,
            "--state",
            &state,
            "--duration",
            "30s",
        ];
        let mut receiver =
            Process::start(lacecast(&["receive", "--udp", "127.0.0.1:0"]).args(flags));
        let address = receiver.logged("listening on ").await;
        receiver.child.stdout.take_if(|_| !is_read);
        let transmit = ["transmit", "--udp", &address, "--key", &private];
        let _transmitter = Process::start(&mut server.command(&transmit));
        if is_read {
            assert_eq!(lines(&mut receiver).next().unwrap()["text"], "hi");
        } else {
            receiver.ended().await;
        }
    }
}
