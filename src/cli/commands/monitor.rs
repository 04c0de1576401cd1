use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use crate::air::monitor::{self, Breach, BrokenRule, FileReport, MonitorReport};
use crate::air::udp;
use crate::cli::listen_flags::ListenFlags;
use crate::cli::process::{self, LogFlags};
use crate::cli::server_flags::CredentialFlags;
use crate::cli::terminal::{self, or_dash, print_line};
use crate::text::counted;
use crate::units::Micros;

/// Receive what a transmitter sends, and check each page and file against its window
#[derive(Args)]
pub struct MonitorCommand {
    /// Ask this server which pages are due, so that a silent one fails too, and one that breaks its
    /// min_period or on_channel
    #[arg(long, env = "LACECAST_SERVER", value_name = "URL")]
    server: Option<String>,
    /// Receive datagrams on this unicast, multicast or broadcast HOST:PORT; may be repeated
    /// [default: lines on standard input]
    #[arg(long, value_name = "ADDRESS", value_parser = |text: &str| udp::resolve(text, 5000))]
    udp: Vec<SocketAddr>,
    #[command(flatten)]
    listen: ListenFlags,
    /// Watch this channel; may be repeated [default: all]
    #[arg(long, value_name = "N")]
    channel: Vec<u32>,
    /// How long to watch; 0 is until Ctrl-C or the end of the input [default: 10s, or to the end of
    /// the input]
    #[arg(long)]
    duration: Option<Micros>,
    /// How far a gap in real time may exceed the window and one slot
    #[arg(long, default_value = "250ms", value_name = "DURATION")]
    tolerance: Micros,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: CredentialFlags,
    #[command(flatten)]
    pub logging: LogFlags,
}

impl MonitorCommand {
    /// Watches the air and prints a report. Fails if nothing was received, if a page or file missed
    /// its window, or if a page broke a placement rule.
    pub async fn run(self) -> Result<()> {
        let server = self
            .server
            .as_deref()
            .map(|server| self.credentials.client(server))
            .transpose()?;
        let server = server.map(|server| server.with_timeout(Duration::from_secs(5)));
        let duration = self
            .duration
            .map_or(Duration::from_secs(10), Duration::from);
        let signal = process::stop_signal()?;
        let (sockets, sources) = self.listen.open(&self.udp)?;
        let time_up = tokio::time::sleep(duration);
        let stop = async {
            tokio::select! {
                () = signal => {}
                () = time_up, if !duration.is_zero() => {}
            }
        };
        let monitor = monitor::Monitor {
            sockets,
            sources,
            server,
            channels: self.channel.clone(),
            tolerance: self.tolerance.into(),
            at_least: self.duration.map(Duration::from).unwrap_or_default(),
        };
        let report = monitor.run(stop).await?;
        let printed = if self.json {
            terminal::print_json(&report)
        } else {
            print_report(&report)
        };
        // The verdict comes first: a closed pipe must not turn a miss into success.
        ensure!(
            report.received + report.extras > 0,
            "nothing was received; is a transmitter sending here, and was a page due?"
        );
        ensure!(
            report.missed == 0,
            "{} missed the window",
            counted(report.missed as u64, item_noun(&report))
        );
        ensure!(
            report.ok,
            "the broadcast broke {}",
            counted(report.broken_rules.len() as u64, "placement rule")
        );
        printed
    }
}

/// Returns the word for the things in a report: "page", "file", or "item" if it has both.
fn item_noun(report: &MonitorReport) -> &'static str {
    match (report.pages.is_empty(), report.files.is_empty()) {
        (_, true) => "page",
        (true, false) => "file",
        (false, false) => "item",
    }
}

/// Prints a table of each file's window, worst wait and verdict.
fn print_files(files: &[FileReport]) -> Result<()> {
    let rows = files.iter().map(|file| {
        let verdict = match (file.missed, file.whole) {
            (true, _) => "MISSED",
            (false, true) => "ok",
            (false, false) => "not due whole yet",
        };
        [
            file.path.clone(),
            or_dash(file.version),
            file.received.to_string(),
            or_dash(file.window_us.map(terminal::format_seconds)),
            terminal::format_seconds(file.worst_wait_us),
            or_dash(file.real_wait_us.map(terminal::format_seconds)),
            verdict.into(),
        ]
    });
    terminal::print_table(
        [
            "file",
            ">version",
            ">received",
            ">window",
            ">worst wait",
            ">with extras",
            "verdict",
        ],
        rows,
    )
}

/// Prints a table of each page's window, worst gap and verdict.
fn print_pages(report: &MonitorReport) -> Result<()> {
    let rule_breakers: BTreeSet<_> = report
        .broken_rules
        .iter()
        .map(|broken| (broken.id, broken.channel))
        .collect();
    let rows = report.pages.iter().map(|page| {
        let verdict = match (page.missed, page.silent) {
            _ if page.foreign => "MISSED: another service's page is on air in its place",
            (true, true) => "MISSED: silent",
            (true, false) => "MISSED",
            _ if rule_breakers.contains(&(page.id, page.channel)) => "BROKE A RULE",
            (false, true) => "silent; retired? --server can tell",
            (false, false) if page.window.is_none() => "window unknown; --server can tell",
            (false, false) if report.received == 0 => "not heard",
            (false, false) if page.received == 0 => "not due yet",
            (false, false) => "ok",
        };
        let time = |us: u64| or_dash((us > 0).then(|| format!("{:.1} ms", us as f64 / 1e3)));
        // A name from the network may hold anything, and this goes to a terminal.
        let name = page.name.replace(char::is_control, "?");
        let id = page.id.to_string();
        let channel = page.channel.to_string();
        let received = page.received.to_string();
        [
            id,
            name,
            channel,
            received,
            or_dash(page.window),
            page.worst_gap_slots.to_string(),
            time(page.worst_gap_us),
            time(page.real_gap_us * u64::from(report.extras > 0)),
            verdict.into(),
        ]
    });
    terminal::print_table(
        [
            ">id",
            "name",
            ">channel",
            ">received",
            ">window",
            ">worst gap",
            ">in real time",
            ">with extras",
            "verdict",
        ],
        rows,
    )
}

/// Returns a sentence that says how a page broke a placement rule.
fn describe(broken: &BrokenRule) -> String {
    let how = match broken.breach {
        Breach::MinPeriod {
            min_period,
            gap_slots,
        } => format!(
            "came again after {}, but its min_period is {min_period}",
            counted(gap_slots, "slot")
        ),
        Breach::OnChannel { on_channel } => format!(
            "came on channel {}, but its on_channel is {on_channel}",
            broken.channel
        ),
    };
    format!("Page {}, {:?}, {how}.", broken.id, broken.name)
}

/// Prints the monitor's tables of pages and files, the broken rules, and a line of totals.
fn print_report(report: &MonitorReport) -> Result<()> {
    if !report.pages.is_empty() || report.files.is_empty() {
        print_pages(report)?;
    }
    if !report.files.is_empty() {
        print_files(&report.files)?;
    }
    if !report.broken_rules.is_empty() {
        let lines: Vec<_> = report.broken_rules.iter().map(describe).collect();
        print_line(format!("\n{}", lines.join("\n")))?;
    }
    let MonitorReport {
        received,
        not_final,
        ignored,
        missed,
        ..
    } = report;
    let extras = match report.extras {
        0 => String::new(),
        extras => format!(" and {}", counted(extras, "extra")),
    };
    print_line(format!(
        "\n{received} received ({not_final} not final){extras}, {ignored} ignored, {missed} of {} missed.",
        counted(
            (report.pages.len() + report.files.len()) as u64,
            item_noun(report)
        )
    ))
}
