//! `receive --status-file`: the receiver's status as JSON or as Prometheus text.

use std::fmt::Write;
use std::path::Path;
use std::{fs, io};

use crate::air::receive::ReceiverStatus;

/// Replaces the status file by a rename, so that a reader never sees part of one. The text is in
/// Prometheus format if the name ends in `.prom`, and JSON otherwise.
pub fn write(path: &Path, status: &ReceiverStatus) -> io::Result<()> {
    let text = if path.extension().is_some_and(|ending| ending == "prom") {
        prometheus_text(
            &path.file_stem().unwrap_or_default().to_string_lossy(),
            status,
        )
    } else {
        serde_json::to_string(status)? + "\n"
    };
    let mut temporary = path.as_os_str().to_owned();
    temporary.push(".new");
    let written = fs::write(&temporary, text).and_then(|()| fs::rename(&temporary, path));
    if written.is_err() {
        fs::remove_file(temporary).ok();
    }
    written
}

/// Formats a status as Prometheus gauges, leaving out any whose value is unknown. `receiver`
/// becomes a label, which tells several receivers on one machine apart.
fn prometheus_text(receiver: &str, status: &ReceiverStatus) -> String {
    let receiver = receiver.replace(['\\', '"', '\n'], "_");
    let last_packet = status
        .last_packet_at
        .map(|time| time.as_millisecond() as f64 / 1e3);
    let gauges = [
        (
            "complete",
            "1 if every wanted file on air is in place.",
            status.complete.map(f64::from),
        ),
        (
            "files_on_air",
            "Wanted files on air.",
            status.files_on_air.map(|files| files as f64),
        ),
        (
            "files_in_place",
            "Those that are in place.",
            Some(status.files_in_place as f64),
        ),
        (
            "files_missing",
            "Those that are known not to be.",
            Some(status.files_missing as f64),
        ),
        (
            "last_packet_timestamp_seconds",
            "When the last packet came, or 0.",
            Some(last_packet.unwrap_or(0.0)),
        ),
        (
            "loss_ratio",
            "The share of packets lost since the start.",
            Some(status.loss),
        ),
        (
            "rejected",
            "Unsigned, forged or replayed packets since the start.",
            status.rejected.map(|packets| packets as f64),
        ),
    ];
    let mut text = String::new();
    for (name, help, value) in gauges {
        let name = format!("lacecast_receiver_{name}");
        if let Some(value) = value {
            writeln!(
                text,
                "# HELP {name} {help}\n# TYPE {name} gauge\n{name}{{receiver=\"{receiver}\"}} {value}"
            )
            .ok();
        }
    }
    text
}
