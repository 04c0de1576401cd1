use std::fs;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use fastrand::Rng;
use md5::{Digest, Md5};
use tempfile::TempDir;

use super::collector::Collector;
use super::folder::Folder;
use super::spool::Spool;
use crate::air::flute::{Encoder, FlutePacket, fdt_packets};
use crate::file::tests::{seated, trial, wish};
use crate::file::{Coding, File, FilePath};

struct Sent {
    file: File,
    bytes: Vec<u8>,
    encoder: Encoder,
}

impl Sent {
    fn new(path: &str, object: u64, size: usize, loss: &str) -> Self {
        let mut bytes = vec![0; size];
        Rng::with_seed(object).fill(&mut bytes);
        let mut file = seated(&mut trial("dynamic", 9), &wish(size as u64, loss, 100_000)).unwrap();
        file.path = FilePath::new(path).unwrap();
        file.object = object;
        file.sums.md5 = BASE64_STANDARD.encode(Md5::digest(&bytes));
        let encoder = Encoder::new(&file, bytes.clone(), 1_000, None);
        Self {
            file,
            bytes,
            encoder,
        }
    }

    fn packet(&self, broadcast: u64) -> Vec<u8> {
        let mut packet = Vec::new();
        self.encoder.write(broadcast, &mut packet);
        packet
    }

    /// Those of one window.
    fn packets_from(&self, broadcast: u64) -> impl Iterator<Item = Vec<u8>> {
        (broadcast..)
            .take(self.file.coding.parts as usize)
            .map(|broadcast| self.packet(broadcast))
    }
}

struct Receiver {
    root: TempDir,
    folder: Folder,
    spool: Arc<Spool>,
    collector: Collector,
    now: Duration,
}

impl Receiver {
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        let spool = Arc::new(Spool::new_in(root.path()).unwrap());
        Self {
            folder: Folder::create(&root.path().join("in")).unwrap(),
            collector: Collector::new(spool.clone()),
            spool,
            root,
            now: Duration::ZERO,
        }
    }

    fn hear(&mut self, packets: impl IntoIterator<Item = Vec<u8>>) {
        for packet in packets {
            self.now += Duration::from_millis(1);
            self.collector.hear(&packet, self.now).unwrap();
            while let Some(job) = self.collector.next_job() {
                self.collector
                    .settle(&job, job.assemble(&self.spool, &self.folder));
            }
        }
    }

    fn has(&self, sent: &Sent) -> bool {
        fs::read(self.root.path().join("in").join(sent.file.path.as_str()))
            .is_ok_and(|bytes| bytes == sent.bytes)
    }
}

#[test]
fn one_window_from_any_packet_gives_the_file_under_its_name() {
    for (path, size) in [
        ("empty", 0),
        ("a b/100%41 <&\"'>", 1),
        ("東京/météo", 1_400),
        ("c:d e", 7_001),
    ] {
        let sent = Sent::new(path, 7, size, "0");
        for start in 0..sent.file.coding.parts {
            let mut receiver = Receiver::new();
            receiver.hear(sent.packets_from(start.into()));
            assert!(
                receiver.has(&sent) && receiver.spool.len() == 0,
                "{path} from {start}"
            );
        }
    }
}

#[test]
fn no_packet_is_larger_than_a_part_and_its_header() {
    let paths = [
        "\"".repeat(200),
        ":".repeat(200),
        "é".repeat(100),
        "a".into(),
    ];
    for path in paths {
        for (part_size, loss) in [(128, "0"), (200, "10%"), (555, "0"), (1_400, "10%")] {
            for (size, media_type) in [(0, "é".repeat(100)), (3_000, "\"".repeat(200))] {
                let mut sent = Sent::new(&path, u32::MAX.into(), size, loss);
                let file = &mut sent.file;
                file.media_type = media_type;
                file.coding = Coding::new(&file.path, size as u64, part_size, file.coding.loss);
                sent.encoder = Encoder::new(file, sent.bytes.clone(), 3_600_000_000, None);
                let longest = sent.packets_from(0).map(|packet| packet.len()).max();
                assert!(longest <= Some(usize::from(part_size) + 20), "{path}");
                let mut receiver = Receiver::new();
                receiver.hear(sent.packets_from(3));
                assert!(receiver.has(&sent), "{path} in parts of {part_size}");
            }
        }
    }
}

#[test]
fn files_of_several_blocks_arrive_and_a_coded_one_through_loss() {
    let mut rng = Rng::with_seed(1);
    for (size, percent) in [(11_000_001, 0), (12_000_001, 10), (140_001, 30), (1, 50)] {
        let sent = Sent::new("a", 7, size, &format!("{percent}%"));
        let mut receiver = Receiver::new();
        receiver.hear(
            sent.packets_from(rng.u64(..1 << 50))
                .filter(|_| rng.u32(..100) >= percent),
        );
        assert!(receiver.has(&sent), "{size}");
        let seen = receiver.collector.losses.share();
        assert!(
            size < 1_000_000 || (seen - f64::from(percent) / 100.0).abs() < 0.01,
            "{seen}"
        );
    }
}

#[test]
fn the_old_version_stays_until_the_new_one_is_whole_and_sound() {
    let (old, new) = (Sent::new("a", 7, 5_000, "0"), Sent::new("a", 8, 6_000, "0"));
    let mut receiver = Receiver::new();
    receiver.hear(old.packets_from(0));
    let mut damaged: Vec<_> = new.packets_from(0).collect();
    damaged[3][100] ^= 1;
    receiver.hear(damaged);
    receiver.hear(new.packets_from(0).skip(2));
    assert!(receiver.has(&old));
    receiver.hear([new.packet(1)]);
    assert!(receiver.has(&new));
}

#[test]
fn a_file_that_left_the_air_unfinished_is_still_reported_much_later() {
    let (gone, other) = (Sent::new("a", 7, 5_000, "0"), Sent::new("b", 8, 10, "0"));
    let mut receiver = Receiver::new();
    receiver.hear(gone.packets_from(0).take(2));
    receiver.now += Duration::from_secs(3_600);
    receiver.hear(other.packets_from(0));
    assert_eq!(receiver.spool.len(), 0);
    assert_eq!(
        receiver.collector.unfinished(),
        [gone.file.path.clone()].into()
    );
    receiver.hear(gone.packets_from(0));
    assert!(receiver.collector.unfinished().is_empty());
}

#[test]
fn no_name_from_the_network_writes_outside_the_folder() {
    let mut receiver = Receiver::new();
    let root = receiver.root.path().to_owned();
    #[cfg(unix)]
    std::os::unix::fs::symlink(&root, root.join("in/link")).unwrap();
    let sent = Sent::new("NAME", 7, 10, "0");
    let fdt = sent.packet(0);
    let xml = str::from_utf8(FlutePacket::read(&fdt).unwrap().payload).unwrap();
    let absolute = root.join("out").display().to_string();
    for name in [
        "../out",
        "a/../../out",
        "file:///%2e%2e/out",
        "file:///..%2fout",
        &absolute,
        "link/out",
        "fine",
    ] {
        receiver.hear(fdt_packets(
            1,
            1,
            xml.replace("NAME", name).as_bytes(),
            1_400,
        ));
        receiver.hear([sent.packet(1)]);
    }
    assert!(root.join("in/fine").exists() && fs::read_dir(&root).unwrap().count() == 1);
}

#[test]
fn more_than_can_be_kept_stays_within_the_limit_and_still_arrives() {
    let files: Vec<_> = (1..=6)
        .map(|object| Sent::new(&object.to_string(), object, 56_000, "0"))
        .collect();
    let mut receiver = Receiver::new();
    receiver.collector.most_symbols = 100;
    for broadcast in 0..400 {
        receiver.hear(files.iter().map(|sent| sent.packet(broadcast)));
        assert!(receiver.spool.len() <= 100);
    }
    assert!(files.iter().all(|sent| receiver.has(sent)));
}

#[test]
fn mutated_packets_cause_no_panic_and_do_no_lasting_harm() {
    let mut rng = Rng::with_seed(2);
    let mut receiver = Receiver::new();
    for object in 1..400 {
        let sent = Sent::new("a", object, 3_000, ["0", "10%"][object as usize % 2]);
        for mut packet in sent.packets_from(0) {
            for _ in 0..rng.u8(..3) {
                let reach = if rng.bool() { 20 } else { 600 };
                let at = rng.usize(..packet.len().min(reach));
                packet[at] = if rng.bool() {
                    rng.u8(..)
                } else {
                    rng.u8(b'0'..=b'9')
                };
            }
            packet.truncate(rng.usize(..30_000));
            receiver.hear([packet]);
        }
    }
    let last = Sent::new("a", 999, 3_000, "0");
    receiver.hear(last.packets_from(0));
    assert!(receiver.has(&last));
}
