//! `lacecast transmit`: a follower keeps a copy of the schedule, and a sender plays it out.
//!
//! Pages never move, so the copy tells every slot. The sender does the same whether the server is up
//! or down, and only the `final` flag differs.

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
use follower::{Follower, Settings, Shared};
use output::{PacketOutput, Routes};
use playout::{HEARTBEAT, Next};

/// Timers stand still during a suspend, and the slot clock does not.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);
/// A start waits for files until none has come for this long. Then what is here goes on air without the rest.
const FIRST_FETCH_TIME: Duration = Duration::from_secs(5);
const SIGN_OFF_TIME: Duration = Duration::from_millis(300);

/// Sends until `stop`. With no `routes`, it writes lines on standard output.
pub async fn run(
    servers: Vec<Client>,
    settings: Settings,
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

    // A thread of its own, since tokio's timers tick by the millisecond.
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

async fn wait_for_first_fetches(file_cache: &FileCache) {
    let mut last = (file_cache.fetched(), Instant::now());
    while !file_cache.has_all_bytes() && last.1.elapsed() < FIRST_FETCH_TIME {
        tokio::time::sleep(Duration::from_millis(25)).await;
        if file_cache.fetched() > last.0 {
            last = (file_cache.fetched(), Instant::now());
        }
    }
}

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

/// Keeps the heartbeat, and logs skipped slots each second and late ones every ten.
async fn run_watchdog(shared: &Shared) {
    let mut logged_late = 0;
    for tick in 1u64.. {
        tokio::time::sleep(HEARTBEAT).await;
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

fn log_skips(shared: &Shared) {
    let skips = std::mem::take(&mut shared.playout.lock().counts.unlogged);
    for (cause, skipped_slots) in skips {
        tracing::warn!(skipped_slots, "slots were skipped: {cause}");
    }
}
