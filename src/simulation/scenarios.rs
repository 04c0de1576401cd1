//! Single stories on the simulation's clock and disk, with the exact slots that they must give.

use futures_util::future::join_all;

use super::*;
use crate::limits;
use crate::schedule::ChannelId;

/// Starts a server whose slots last 50 ms, with a lead of four slots.
async fn start(disk: &Arc<Mutex<Disk>>) -> (Process, Service) {
    let process = Process::start(Handle::new(1, disk.clone(), 0), config(200));
    sleep(Duration::from_millis(25)).await;
    let service = process.service().unwrap();
    (process, service)
}

async fn register(
    service: Service,
    name: &str,
    slots: u32,
) -> Result<crate::page::Page, Rejection> {
    Ok(service
        .register(vec![new_page(name, slots)], Order::Given)
        .await?
        .value
        .pages
        .remove(0))
}

#[tokio::test(start_paused = true)]
async fn finality_waits_short_of_a_slow_commit_and_slots_go_on() {
    let disk = Disk::new(false);
    let (_process, service) = start(&disk).await;
    disk.lock().next_commit_takes = Duration::from_secs(1);
    let writing = tokio::spawn(register(service.clone(), "slow", 1));
    sleep(Duration::from_millis(900)).await;
    let view = service.current.view();
    assert_eq!(
        (view.current_slot, view.final_through, view.state.revision),
        (Slot(18), Slot(4), 0)
    );
    assert_eq!(writing.await.unwrap().unwrap().first_slot, Slot(5));
    assert_eq!(service.current.view().final_through, Slot(24));
}

#[tokio::test(start_paused = true)]
async fn a_clock_stepped_back_across_a_crash_touches_no_final_slot() {
    let disk = Disk::new(false);
    let (process, service) = start(&disk).await;
    sleep(Duration::from_secs(60)).await;
    let before = service.current.view();
    drop(process);
    disk.lock().wall_step_us = -3_600_000_000;
    let (_process, service) = start(&disk).await;
    assert!(
        (before.current_slot.0 - 30..=before.current_slot.0)
            .contains(&service.current.view().current_slot.0)
    );
    assert!(register(service, "late", 1).await.unwrap().first_slot > before.final_through);
}

#[tokio::test(start_paused = true)]
async fn after_a_clean_stop_changes_wait_for_the_lead_alone() {
    let disk = Disk::new(false);
    let (mut process, service) = start(&disk).await;
    let accepted = tokio::spawn(register(service.clone(), "accepted", 2));
    tokio::task::yield_now().await;
    service.stopping.cancel();
    (&mut process.main).await.unwrap();
    assert_eq!(accepted.await.unwrap().unwrap().id, PageId(1));
    assert!(matches!(
        register(service, "refused", 2).await,
        Err(Rejection::ShuttingDown)
    ));
    drop(process);
    let (_process, service) = start(&disk).await;
    let now = service.current.view().current_slot;
    assert_eq!(
        register(service, "next", 1).await.unwrap().first_slot,
        Slot(now.0 + 5)
    );
}

#[tokio::test(start_paused = true)]
async fn a_retired_page_is_answerable_for_ten_minutes_and_then_leaves_memory() {
    let (_process, service) = start(&Disk::new(false)).await;
    let page = register(service.clone(), "brief", 1).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    let retired = service.retire(page.id).await.unwrap().value;
    let last = Slot(retired.life.end_slot.unwrap().0 - 1);
    sleep(limits::PAST).await;
    let view = service.current.view();
    assert!(
        service.current.oldest_slot(&view) <= last
            && view.state.on_air(ChannelId(1), last) == Some(&retired)
    );
    sleep(Duration::from_secs(1)).await;
    let view = service.current.view();
    assert!(
        service.current.oldest_slot(&view) > last
            && view.state.pages_after(PageId(0)).next().is_none()
    );
    assert_eq!(service.retire(page.id).await.unwrap().value, retired);
}

#[tokio::test(start_paused = true)]
async fn writes_past_the_queue_are_refused_at_once() {
    let disk = Disk::new(false);
    let (_process, service) = start(&disk).await;
    let answers = join_all(
        (0..=limits::QUEUED_WRITES)
            .map(|_| tokio::task::unconstrained(register(service.clone(), "same", 2))),
    )
    .await;
    assert_eq!(
        answers
            .iter()
            .filter(|answer| matches!(answer, Err(Rejection::Busy)))
            .count(),
        1
    );
    assert_eq!(
        answers
            .iter()
            .flatten()
            .filter(|page| page.id == PageId(1))
            .count(),
        limits::QUEUED_WRITES
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_whose_changes_the_database_lost_stays_out_and_holds_up_no_other() {
    let disk = Disk::new(true);
    let (_process, stale) = start(&disk).await;
    let earlier = disk.lock().durable.clone();
    register(stale.clone(), "lost", 2).await.unwrap();
    disk.lock().durable = earlier;
    assert!(matches!(
        register(stale.clone(), "refused", 2).await,
        Err(Rejection::Unavailable(_))
    ));

    let other = Process::start(Handle::new(2, disk.clone(), 0), config(200));
    sleep(Duration::from_millis(100)).await;
    for (name, slots) in [("same revision", 4), ("later revision", 8)] {
        register(other.service().unwrap(), name, slots)
            .await
            .unwrap();
        sleep(Duration::from_secs(1)).await;
        assert!(
            stale
                .readiness()
                .unwrap_err()
                .to_string()
                .contains("restart the server")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn registration_waits_while_too_many_retired_pages_are_in_memory() {
    let config = Config {
        max_pages: 2,
        max_retired_pages: 3,
        ..config(200)
    };
    let process = Process::start(Handle::new(1, Disk::new(false), 0), config);
    sleep(Duration::from_millis(25)).await;
    let service = process.service().unwrap();
    for _ in 0..5 {
        let page = register(service.clone(), "brief", 2).await.unwrap();
        service.retire(page.id).await.unwrap();
    }
    let refused = register(service.clone(), "brief", 2).await;
    assert!(matches!(refused, Err(Rejection::TooManyRetired(5))));
    sleep(limits::PAST + Duration::from_secs(1)).await;
    assert_eq!(register(service, "brief", 2).await.unwrap().id, PageId(6));
}
