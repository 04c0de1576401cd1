//! What the server tells operators of the air, and of files as files.

use crate::files::{noise, put, remove};
use crate::harness::*;

#[tokio::test]
async fn the_state_of_the_air_follows_what_transmitters_ask_and_report() {
    let server = Server::new(&[]).await;
    let after = async |request: &str| {
        server.read(request).await;
        let air = server.read("/v1/status").await["air"].take();
        format!("{}: {}", air["state"], air["detail"]).replace('"', "")
    };
    assert!(after("/healthz").await.starts_with("nothing_to_send"));
    server
        .post("/v1/pages/batch", batch("p", [1, 1]))
        .await
        .expect(201);
    assert!(
        after("/v1/next?peek=true")
            .await
            .contains("start one with lacecast transmit")
    );
    // On PostgreSQL, a hint about the other servers follows.
    assert_eq!(
        after("/v1/channels/1/next")
            .await
            .split("; a transmitter may")
            .next(),
        Some("nobody_sending: 1 of 2 channels are sent; no transmitter sends channel 2")
    );
    // What it skipped before this server knew of it is no news.
    let report = "/v1/changes?transmitter=north&channels=2&skipped_slots";
    assert!(
        after(&format!("{report}=7&sent=100"))
            .await
            .starts_with("on_air")
    );
    assert!(
        after(&format!("{report}=7&sent=200&late_slots=25"))
            .await
            .starts_with("late: 25%")
    );
    assert!(
        after(&format!("{report}=8&sent=300&late_slots=25"))
            .await
            .starts_with("skipping")
    );
    assert!(
        after(&format!("{report}=8&sent=300&stopping=true"))
            .await
            .starts_with("nobody_sending")
    );
    server.read(&format!("{report}=8&sent=300")).await;
    let printed = finish(&mut server.command(&["status"]), "").await.out;
    assert!(
        printed
            .lines()
            .next()
            .unwrap()
            .contains("skipping: slots were skipped"),
        "{printed}"
    );
}

#[tokio::test]
async fn a_channel_counts_and_lists_each_of_its_files_once() {
    let server = Server::new(&[]).await;
    server.register("page", 1).await;
    let file = put(&server, "a?window=64", noise(1, 1_400 * 85))
        .await
        .expect(201);
    let counts = async |field| column(&server.read("/v1/channels").await["channels"], field);
    assert_eq!(counts("files").await, [0, 1, 1]);
    assert_eq!(
        counts("strands").await.iter().map(number).sum::<u64>(),
        file["pages"].as_array().unwrap().len() as u64
    );
    assert!(number(&counts("strands").await[2]) > 1);
    assert_eq!(server.read("/v1/files?channel=1").await["files"], json!([]));
    assert_eq!(
        column(&server.read("/v1/files?channel=3").await["files"], "path"),
        ["a"]
    );
    remove(&server, "a").await.expect(200);
    assert_eq!(counts("files").await, [0, 0, 0]);
}

#[tokio::test]
async fn a_list_with_contents_comes_in_bounded_parts_and_leaves_none_out() {
    let server = Server::new(&["--max-page-size", "30000"]).await;
    let page = |n: u32| json!({"name": format!("p{n}"), "window": 999, "content_base64": "A".repeat(40_000)});
    let pages: Vec<_> = (0..150).map(page).collect();
    server
        .post("/v1/pages/batch", json!({"pages": pages}))
        .await
        .expect(201);
    let first = server.read("/v1/pages?content=true&limit=999").await;
    let cursor = first["next_cursor"].as_str().unwrap();
    let rest = server
        .read(&format!("/v1/pages?content=true&limit=999&cursor={cursor}"))
        .await;
    for (part, ids) in [(first, 1..=128), (rest, 129..=150)] {
        for list in ["pages", "contents"] {
            let mut found: Vec<_> = column(&part[list], "id").iter().map(number).collect();
            found.sort_unstable();
            assert!(found.into_iter().eq(ids.clone()), "{list}");
        }
    }
}
