//! `lacecast transmit`: keeps a copy of a server's schedule, and sends each page in its slots.
//!
//! Two threads share one `Playout` behind a mutex:
//!
//! - The follower (`follower.rs`) polls a server's change feed and applies it to the playout's
//!   timetable. On the same runtime, `file_cache.rs` fetches the bytes of files.
//! - The sender ([`run_sender`]) asks the playout which packets are due, and passes them to
//!   `output/`, which writes datagrams or JSON lines.
//!
//! [`run`] loads the whole schedule, waits for the files, and only then starts the sender. Neither
//! thread holds the lock across I/O, so a slow server cannot delay a slot.
//!
//! Pages never move, so the copy determines every future slot. The sender does the same whether the
//! server is up or down, and only the packets' `final` flag differs.

pub mod counts;
mod datagrams;
mod extras;
mod file_cache;
pub mod follower;
pub mod output;
mod pacer;
mod packet_builder;
pub mod playout;
mod roll;
mod server_clock;
pub mod servers;
mod signed_slices;
mod timetable;
mod timetable_page;

use std::io;
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::MutexGuard;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::client::Client;
use crate::uptime;
use file_cache::FileCache;
use follower::{Follower, Shared, TransmitterSettings};
use output::{PacketOutput, Routes};
use playout::{Next, WATCHDOG_INTERVAL};

/// The longest that the sender sleeps before it reads the clock again. Timers stand still while the
/// machine is suspended, and the slot clock does not.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);
/// At startup, the transmitter waits for its files until no download has finished for this long. It
/// then goes on air without the missing ones.
const FIRST_FETCH_TIME: Duration = Duration::from_secs(5);
/// At shutdown, how long to wait for the sender thread, and then for the last report to the server.
const SIGN_OFF_TIME: Duration = Duration::from_millis(300);

/// Runs a transmitter until `stop` completes. With no `routes`, packets are written as JSON lines
/// on standard output.
pub async fn run(
    servers: Vec<Client>,
    settings: TransmitterSettings,
    routes: Option<Routes>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let mut stop = pin!(stop);
    let max_late = settings.max_late;
    let mut follower = tokio::select! {
        started = Follower::start(servers.clone(), settings) => started?,
        () = &mut stop => return Ok(()),
    };
    let shared = follower.shared.clone();
    let mut file_cache = pin!(shared.file_cache.run(&servers));
    if !shared.file_cache.has_all_bytes() {
        tokio::select! {
            error = follower.run() => return Err(error),
            () = &mut file_cache => {}
            () = wait_for_first_fetches(&shared.file_cache) => {}
            () = &mut stop => return Ok(()),
        }
        shared.playout.lock().start(uptime::now_us());
    }
    let pages = shared.playout.lock().timetable().page_count();
    tracing::info!(server = follower.server(), pages, "on air");

    // The sender has a thread of its own, since tokio's timers tick only by the millisecond.
    let output =
        PacketOutput::new(routes, follower.epoch, follower.slot_us).with_max_late(max_late);
    let stopping = CancellationToken::new();
    let (ended, mut end) = oneshot::channel();
    let sender = (shared.clone(), stopping.clone());
    std::thread::Builder::new()
        .name("sender".into())
        .spawn(move || {
            ended.send(run_sender(&sender.0, output, &sender.1)).ok();
        })?;
    tokio::select! {
        error = follower.run() => return Err(error),
        outcome = &mut end => return Ok(outcome??),
        () = run_watchdog(&shared) => {}
        () = file_cache => {}
        () = stop => {}
    }

    stopping.cancel();
    shared.wake_sender.notify_one();
    tokio::time::timeout(SIGN_OFF_TIME, end).await.ok();
    tokio::time::timeout(SIGN_OFF_TIME, follower.sign_off())
        .await
        .ok();
    log_skips(&shared);
    let playout = shared.playout.lock();
    let counts = playout.counts.totals;
    let send_errors = playout.counts.send_errors;
    tracing::info!(
        sent = counts.sent,
        extras = counts.extras,
        not_final = counts.not_final,
        late_slots = counts.late_slots,
        skipped_slots = counts.skipped_slots,
        clock_steps = counts.clock_steps,
        send_errors,
        "stopped"
    );
    ensure!(
        counts.sent > 0 || send_errors == 0,
        "no datagram could be sent; the log above says why"
    );
    Ok(())
}

/// Waits until every file has its bytes, or until no download has finished for `FIRST_FETCH_TIME`.
async fn wait_for_first_fetches(file_cache: &FileCache) {
    let mut last = (file_cache.fetched(), Instant::now());
    while !file_cache.has_all_bytes() && last.1.elapsed() < FIRST_FETCH_TIME {
        tokio::time::sleep(Duration::from_millis(25)).await;
        if file_cache.fetched() > last.0 {
            last = (file_cache.fetched(), Instant::now());
        }
    }
}

/// The sender thread's loop: sends the packets that are due, and sleeps until more are. Ends when
/// `stopping` is cancelled, or with an error if standard output fails.
fn run_sender(
    shared: &Shared,
    mut output: PacketOutput,
    stopping: &CancellationToken,
) -> io::Result<()> {
    // By default Linux may wake a thread 50 us late, to gather timers.
    #[cfg(target_os = "linux")]
    rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1)).ok();
    let mut playout = shared.playout.lock();
    while !stopping.is_cancelled() {
        let now_us = uptime::now_us();
        match playout.poll(now_us, |packet, is_late| output.push(packet, is_late)) {
            Next::Send => {
                MutexGuard::unlocked_fair(&mut playout, || output.send())?;
                playout.output_took(uptime::now_us() - now_us);
                output.finish_group(&mut playout.counts);
            }
            Next::Wait(_) if output.retry_in().is_zero() => {
                MutexGuard::unlocked_fair(&mut playout, || output.send())?;
                output.finish_group(&mut playout.counts);
            }
            Next::Wait(time) => {
                let time = time.min(output.retry_in());
                shared
                    .wake_sender
                    .wait_for(&mut playout, time.min(LONGEST_SLEEP));
            }
        }
    }
    Ok(())
}

/// Tells the playout every 100 ms that the process is running. Also logs skipped slots each second,
/// and late slots every ten seconds. Never returns.
async fn run_watchdog(shared: &Shared) {
    let mut logged_late = 0;
    for tick in 1u64.. {
        tokio::time::sleep(WATCHDOG_INTERVAL).await;
        let mut playout = shared.playout.lock();
        playout.heartbeat(uptime::now_us());
        let late = playout.counts.totals.late_slots;
        drop(playout);
        if tick.is_multiple_of(10) {
            log_skips(shared);
        }
        if tick.is_multiple_of(100) && late > logged_late {
            tracing::info!(late_slots = late - logged_late, "slots went out late");
            logged_late = late;
        }
    }
}

/// Logs one warning for each cause of skipped slots since the last call.
fn log_skips(shared: &Shared) {
    let skips = std::mem::take(&mut shared.playout.lock().counts.unlogged);
    for (cause, skipped_slots) in skips {
        tracing::warn!(skipped_slots, "slots were skipped: {cause}");
    }
}
