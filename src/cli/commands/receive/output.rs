//! The output of `receive`: lines, progress and the status file while it runs, and the summary and
//! verdict at its end.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, bail};
use indicatif::{DecimalBytes, ProgressBar};
use jiff::Timestamp;

use super::hook::ExecHook;
use super::options::ReceiveCommand;
use super::status_file;
use crate::air::receive::{Arrival, News, ReceiverReport, ReceiverStatus};
use crate::cli::input::bad_file;
use crate::cli::terminal::{self, format_seconds, print_line};
use crate::text::counted;

/// How many status updates, one a second, may pass with files in place but no roll (the list of all
/// files on air) before `--until-complete` warns that it cannot tell when to end.
const STATUSES_BEFORE_ROLL_WARNING: u32 = 60;

/// Turns the receiver's news into printed lines, a spinner, the status file and runs of `--exec`.
/// Call `handle_news` for each item, then `finish` with the final report.
pub struct ReceiveOutput {
    /// The runner of `--exec`, if that flag is given.
    pub hook: Option<ExecHook>,
    /// Whether the lines about files go to the log, because standard output carries JSON, pages or
    /// a film.
    logs_files: bool,
    /// Whether the lines about files are left out, because the user gave no folder and any files
    /// only feed a player.
    hides_files: bool,
    status_file: Option<PathBuf>,
    /// Whether the last write of the status file failed, so that a run of failures gets only one
    /// warning.
    status_file_fails: bool,
    /// How many more status updates may pass before the warning that the sender sends no list of
    /// its files. `None` without `--until-complete`, or once the list has come or the warning is
    /// given.
    statuses_until_roll_warning: Option<u32>,
    bar: ProgressBar,
}

impl ReceiveOutput {
    /// Sets up the output, and writes an empty status file at once, so that a bad `--status-file`
    /// fails at the start.
    pub fn new(options: &ReceiveCommand, hook: Option<ExecHook>) -> Result<Self> {
        if let Some(path) = &options.status_file {
            status_file::write(path, &ReceiverStatus::default())
                .map_err(|error| bad_file(path, error))?;
        }
        Ok(Self {
            hook,
            logs_files: options.json || options.uses_stdout_for_data(),
            hides_files: options.folder.is_none(),
            status_file: options.status_file.clone(),
            status_file_fails: false,
            statuses_until_roll_warning: options
                .until_complete
                .then_some(STATUSES_BEFORE_ROLL_WARNING),
            bar: match options.uses_stdout_for_data() {
                true => ProgressBar::hidden(),
                false => terminal::spinner("listening"),
            },
        })
    }

    /// Prints one item of the receiver's news, or passes it to `--exec` or the status file. Fails
    /// only if a page cannot be printed.
    pub fn handle_news(&mut self, news: News) -> Result<()> {
        match news {
            News::Page(page, receipt) => {
                terminal::print_json(&page)?;
                receipt.confirm();
            }
            News::Command(command) => {
                if let Some(hook) = &self.hook {
                    hook.enqueue(command);
                }
            }
            News::Arrived(Arrival {
                path,
                size,
                at,
                after_us,
                ..
            }) => {
                let line = format!(
                    "{path}, {}, after {}",
                    DecimalBytes(size),
                    format_seconds(after_us)
                );
                self.print_file("received ", &line, at);
            }
            News::Removed(path, at) => {
                self.print_file("", &format!("removed {path}"), at);
            }
            News::Status(status) => self.show_status(&status),
        }
        Ok(())
    }

    /// Reports a received or removed file: on standard output after the time `at`, or in the log
    /// after `log_prefix`.
    fn print_file(&self, log_prefix: &str, line: &str, at: Timestamp) {
        if self.hides_files {
            return;
        }
        self.bar.suspend(|| {
            if self.logs_files {
                tracing::info!("{log_prefix}{line}");
            } else {
                print_line(format!("{at:.0}  {line}")).ok();
            }
        });
    }

    /// Updates the spinner and the status file, and counts down to the warning that the sender
    /// sends no list of its files.
    fn show_status(&mut self, status: &ReceiverStatus) {
        self.bar.set_message(files_progress(status));
        if let Some(path) = &self.status_file {
            let failure = status_file::write(path, status).err();
            if let Some(error) = failure.as_ref().filter(|_| !self.status_file_fails) {
                tracing::warn!("cannot write {}: {error}", path.display());
            }
            self.status_file_fails = failure.is_some();
        }
        self.statuses_until_roll_warning = match self.statuses_until_roll_warning {
            Some(_) if status.files_on_air.is_some() => None,
            Some(0) => {
                tracing::warn!(
                    "the sender sends no roll of its files, so --until-complete cannot tell when to end; use --duration in its place"
                );
                None
            }
            Some(left) => Some(left - u32::from(status.files_in_place > 0)),
            None => None,
        };
    }

    /// Prints the final summary, or the JSON report. Returns an error that says what is missing and
    /// what to try, unless everything wanted has come.
    pub fn finish(mut self, report: &ReceiverReport, options: &ReceiveCommand) -> Result<()> {
        self.show_status(&report.status);
        self.bar.finish_and_clear();
        let text = if options.json {
            serde_json::to_string(report)?
        } else {
            summary(report, options)
        };
        let printed = if options.uses_stdout_for_data() {
            writeln!(io::stderr(), "{text}").map_err(Into::into)
        } else {
            print_line(text)
        };
        if let Some(progress) = &report.unplayed {
            bail!("stopped before the end of the film: {progress}");
        }
        let status = &report.status;
        let cure =
            "mend what any warning above names, and listen for a whole window, on every channel";
        let files = counted(status.files_missing as u64, "file");
        match report.incomplete.first() {
            _ if report.ok && options.until_complete && status.complete.is_none() => {
                bail!(
                    "the sender sends no roll of its files, so it is unknown whether every file is here; leave --until-complete out"
                )
            }
            _ if report.ok => printed,
            Some(first) => bail!("{files} did not come whole, such as {first:?}; {cure}"),
            None if status.files_missing > 0 => {
                bail!("{files} on air did not come at all, not even by name; {cure}")
            }
            None if status.files_in_place > 0 => {
                bail!(
                    "the link has fallen silent, not all of the roll was heard, or packets of an unknown file have come since, so files may be missing; {cure}"
                )
            }
            None if status.rejected > Some(0) && status.last_packet_at.is_none() => {
                bail!(
                    "nothing came but unsigned, foreign or old packets; give the transmitter --key, with the private key that belongs to --trust"
                )
            }
            None if options.folder.is_none() => {
                bail!("no page came; is a transmitter sending pages here?")
            }
            None if report.page_packets > 0 => {
                bail!("no file came, only pages; print those with --pages")
            }
            None => {
                bail!("no file came; is a transmitter sending here, and was a whole window heard?")
            }
        }
    }
}

/// Formats how many files are in place, as in `3 of 5 files`, or `3 files` if the number on air is
/// unknown.
fn files_progress(status: &ReceiverStatus) -> String {
    let in_place = status.files_in_place;
    match status.files_on_air {
        Some(on_air) => format!("{in_place} of {}", counted(on_air as u64, "file")),
        None => counted(in_place as u64, "file"),
    }
}

/// Formats the last line of `receive`: the files in place, the packets received and the loss.
fn summary(report: &ReceiverReport, options: &ReceiveCommand) -> String {
    let packets = counted(report.packets, "packet");
    let mut loss = format!("with a loss of {:.1}%", 100.0 * report.status.loss);
    if let Some(rejected @ 1..) = report.status.rejected {
        loss += &format!(", and {rejected} rejected");
    }
    if options.folder.is_none() {
        return format!("{packets} came, {loss}.");
    }
    let doubt = match report.status.complete {
        None if report.status.files_in_place > 0 => {
            " Whether that is all on air is unknown: no recent roll lists the files."
        }
        _ => "",
    };
    format!(
        "{} from {packets}, {loss}.{doubt}",
        files_progress(&report.status)
    )
}
