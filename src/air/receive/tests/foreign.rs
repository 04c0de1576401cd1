//! Receiving from FLUTE senders other than lacecast.

use flute::core::lct::Cenc;
use flute::core::{Oti, UDPEndpoint};
use flute::sender::{Config, ObjectDesc, Sender, TransferConfig};

use super::*;
use crate::air::flute::FlutePacket;

/// Returns the packets with which the `flute` crate's sender sends each file once.
fn round(oti: &Oti, cenc: Cenc, files: &BTreeMap<String, Vec<u8>>) -> Vec<Vec<u8>> {
    let config = Config {
        fdt_cenc: cenc,
        ..Config::default()
    };
    let mut sender = Sender::new(
        UDPEndpoint::new(None, "224.0.0.1".into(), 4_000),
        1,
        oti,
        &config,
    );
    for (path, bytes) in files {
        let url = url::Url::parse(&format!("http://example.org/{path}?v=1")).unwrap();
        let transfer = TransferConfig {
            cenc,
            ..TransferConfig::default()
        };
        let object = ObjectDesc::create_from_buffer(bytes.clone(), "a/b", &url, true, transfer);
        sender.add_object(0, object.unwrap()).unwrap();
    }
    let now = std::time::SystemTime::now();
    sender.publish(now).unwrap();
    std::iter::from_fn(|| sender.read(now)).collect()
}

fn files() -> BTreeMap<String, Vec<u8>> {
    let mut rng = Rng::with_seed(4);
    let sizes = [0, 1, 1_400, 300_000].into_iter().chain(20..40);
    let file = |size| {
        (
            format!("a b/é{size}"),
            (0..size).map(|_| rng.u8(..16)).collect(),
        )
    };
    sizes.map(file).collect()
}

#[test]
fn the_flute_crate_s_files_arrive_in_each_scheme_and_encoding_that_we_have() {
    let files = files();
    for oti in [
        Oti::new_no_code(1_400, 64),
        Oti::new_raptorq(1_400, 64, 4, 1, 4).unwrap(),
    ] {
        for cenc in [Cenc::Null, Cenc::Gzip, Cenc::Zlib, Cenc::Deflate] {
            let mut receiver = Receiver::new();
            receiver.receive(round(&oti, cenc, &files));
            assert!(
                receiver.files() == files,
                "{oti:?} {cenc:?}: {:?}",
                receiver.tick()
            );
            let report = receiver.core.into_report();
            assert!(report.ok && report.status.complete.is_none() && report.lost == 0);
        }
    }
}

#[test]
fn a_scheme_that_we_lack_gets_one_warning() {
    let mut receiver = Receiver::new();
    receiver.receive(round(
        &Oti::new_reed_solomon_rs28(1_400, 60, 4).unwrap(),
        Cenc::Null,
        &files(),
    ));
    let warnings: Vec<_> = receiver.core.collector.warnings.0.iter().collect();
    assert!(
        warnings.len() == 1 && warnings[0].contains("FEC encoding 5"),
        "{warnings:?}"
    );
}

#[test]
fn a_file_that_inflates_past_its_announced_size_is_dropped() {
    let files = [("a".into(), vec![0; 900_000])].into();
    let mut packets = round(&Oti::new_no_code(4_000, 64), Cenc::Null, &files);
    let mut compressed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    std::io::Write::write_all(&mut compressed, &files["a"]).unwrap();
    let compressed = compressed.finish().unwrap();
    let data = packets.swap_remove(1);
    let data = [&data[..data.len() - 4_000], &compressed].concat();
    for (size, arrives) in [(899_999, false), (900_001, false), (900_000, true)] {
        let xml = format!(
            r#"<FDT-Instance FEC-OTI-FEC-Encoding-ID="0" FEC-OTI-Maximum-Source-Block-Length="64" FEC-OTI-Encoding-Symbol-Length="4000">
            <File TOI="1" Content-Location="a" Content-Length="{size}" Transfer-Length="{}" Content-Encoding="gzip"/></FDT-Instance>"#,
            compressed.len()
        );
        let mut receiver = Receiver::new();
        receiver.receive([Fdt::packet(1, &xml), data.clone()]);
        assert_eq!(receiver.files().len(), usize::from(arrives), "{size}");
    }
}

#[test]
fn fec_parameters_may_come_with_the_symbols_before_or_after_the_fdt() {
    let files = BTreeMap::from([("a".to_owned(), vec![7; 90_000])]);
    let oti = Oti::new_no_code(40, 64);
    for (cenc, encoding) in [(Cenc::Gzip, "gzip"), (Cenc::Null, "null")] {
        let mut symbols = round(&oti, cenc, &files);
        symbols.retain(|packet| !FlutePacket::read(packet).unwrap().is_fdt());
        let toi = FlutePacket::read(&symbols[0]).unwrap().object.toi;
        let all_but_the_length = r#"FEC-OTI-FEC-Encoding-ID="0" FEC-OTI-Maximum-Source-Block-Length="64" FEC-OTI-Encoding-Symbol-Length="40""#;
        for parameters in [all_but_the_length, ""] {
            let xml = format!(
                r#"<FDT-Instance {parameters}><File TOI="{toi}" Content-Location="a" Content-Length="90000" Content-Encoding="{encoding}"/></FDT-Instance>"#
            );
            let fdt = [Fdt::packet(1, &xml)];
            for packets in [[&fdt[..], &symbols, &fdt], [&symbols, &fdt, &[]]] {
                let mut receiver = Receiver::new();
                receiver.receive(packets.concat());
                assert!(receiver.files() == files, "{xml}");
                assert!(receiver.core.into_report().ok, "{xml}");
            }
        }
    }
}
