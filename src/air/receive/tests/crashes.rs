//! A kill between any two steps on the disk or the output repeats a step at worst, and loses none.

use super::super::FileEvent;
use super::signed::{page, trusting};
use super::*;

impl Receiver {
    /// Runs the commands that are due, and notes each before it is confirmed.
    fn run_commands(&mut self, ran: &mut Vec<(FileEvent, String)>) {
        for news in std::mem::take(&mut self.core.news) {
            if let News::Command(command) = news {
                ran.push((command.event, command.path.to_string()));
                command.receipt.confirm();
            }
        }
    }
}

#[test]
fn every_file_that_reached_the_folder_is_deleted_later_and_each_event_has_its_command() {
    let files = [("a", 1), ("b", 2), ("c", 3)].map(|(path, at)| SentFile::new(path, at, 9, "0"));
    for points in 0.. {
        let mut receiver = Receiver::mirror().running_commands();
        let (mut ran, mut kills) = (Vec::new(), 0);
        Receiver::kill_after(Some(points));
        let mut step = |mut receiver: Receiver, packets: Vec<Vec<u8>>| {
            let is_alive = receiver.survives(|receiver| {
                // The files share a batch.
                packets
                    .iter()
                    .for_each(|packet| receiver.core.handle_datagram(packet, receiver.now));
                receiver.work();
                receiver.run_commands(&mut ran);
            });
            kills += u32::from(!is_alive);
            if is_alive {
                receiver
            } else {
                receiver.restart(|_| {})
            }
        };
        receiver = step(
            receiver,
            files.iter().flat_map(|sent| sent.packets_from(0)).collect(),
        );
        let placed = receiver.files();
        for second in 9..12 {
            receiver = step(receiver, roll_packet(slice(second, &[])).into());
        }
        Receiver::kill_after(None);
        assert!(receiver.files().is_empty(), "killed at point {points}");
        let mut events: Vec<_> = ran
            .iter()
            .map(|(event, path)| (*event == FileEvent::Removed, path))
            .collect();
        events.sort();
        events.dedup();
        let expected = [false, true]
            .into_iter()
            .flat_map(|is_removed| placed.keys().map(move |path| (is_removed, path)));
        assert!(
            events.into_iter().eq(expected),
            "killed at point {points}: {ran:?}"
        );

        ran.clear();
        receiver.restart(|_| {}).run_commands(&mut ran);
        assert_eq!(ran, [], "a command that has run is not run again");
        if kills == 0 {
            assert!(points > 15 && placed.len() == 3);
            return;
        }
    }
}

#[test]
fn a_content_that_was_not_printed_is_printed_by_the_next_run() {
    let mut receiver = trusting();
    assert!(receiver.prints(page(1, 10, Some(1))));
    // The reader of the pipe has died, so the receipt is dropped.
    receiver.receive([page(2, 11, Some(1)), page(2, 22, Some(1))]);
    assert_eq!(receiver.core.news.len(), 1);
    let mut receiver = receiver.restart(|_| {});
    assert!(!receiver.prints(page(1, 10, Some(1))) && receiver.prints(page(2, 22, Some(1))));
    assert!(!receiver.restart(|_| {}).prints(page(2, 22, Some(1))));
}
