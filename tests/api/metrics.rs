use crate::harness::*;
use crate::providers;

#[tokio::test]
async fn the_metrics_are_right_and_include_all_that_the_shipped_files_name() {
    let database = Database::new().await;
    let limits = "max_load = 1\nmax_pages = 9\nmax_bytes = '1MB'";
    let limited = [("a", "a/", limits)];
    let server = providers::start(&database, &limited, &["--max-channels", "1"]).await;
    server
        .post("/v1/pages/batch", batch("secret", [2, 5]))
        .await
        .expect(201);
    for (name, window) in [("secret0", 2), ("secret0", 3), ("x", 1), ("x", 0)] {
        server
            .post("/v1/pages", json!({"name": name, "window": window}))
            .await;
    }
    server.read("/v1/channels/1/next").await;
    server.get("/secret").await;
    server.read("/v1/changes?transmitter=north").await;
    let text = String::from_utf8(server.get("/metrics").await.bytes).unwrap();
    for line in [
        "lacecast_pages 2",
        "lacecast_load 0.7",
        "lacecast_channel_bound 5",
        "lacecast_channel_utilization_ratio{channel=\"1\"} 0.75",
        "lacecast_registrations_total{outcome=\"created\"} 2",
        "lacecast_registrations_total{outcome=\"repeated\"} 1",
        "lacecast_registrations_total{outcome=\"name_taken\"} 1",
        "lacecast_registrations_total{outcome=\"no_capacity\"} 1",
        "lacecast_registrations_total{outcome=\"invalid\"} 1",
        "lacecast_http_request_duration_seconds_count{method=\"GET\",route=\"/v1/channels/{id}/next\",status=\"200\"} 1",
    ] {
        assert!(text.lines().any(|found| found == line), "{line}");
    }
    assert!(!text.contains("secret"));
    assert_names_are_in(&text, |name| !name.starts_with("lacecast_receiver_"));
}

/// Checks some of the metrics that the alert rules and the Grafana board name.
pub fn assert_names_are_in(metrics: &str, is_checked: fn(&str) -> bool) {
    for file in ["config/alerts.yml", "config/grafana.json"] {
        let config = std::fs::read_to_string(file).unwrap();
        let words = config.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let names: Vec<_> = words
            .filter(|word| word.starts_with("lacecast_") && is_checked(word))
            .collect();
        assert!(names.len() > 1, "{file}");
        for name in names {
            let exists = metrics
                .lines()
                .any(|line| line.split([' ', '{']).next() == Some(name));
            assert!(exists, "{file} names {name}");
        }
    }
}
