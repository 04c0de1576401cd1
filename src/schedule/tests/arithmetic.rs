//! Units, exact load and the verifier.

use num_rational::BigRational;
use proptest::prelude::*;

use super::*;
use crate::schedule::load::Load;
use crate::schedule::splits::Splits;
use crate::units::{Micros, SlotDuration, Unit};

fn read(text: &str) -> Result<u32, String> {
    SlotDuration::default()
        .window(text, Unit::Slots)
        .map(Window::get)
}

#[test]
fn windows_convert_exactly() {
    for (text, slots) in [
        ("20", 20),
        ("20.0", 20),
        (" 2e1 ", 20),
        ("2s", 20),
        ("1.5 s", 15),
        ("0.3 s", 3),
        ("599ms", 5),
    ] {
        assert_eq!(read(text), Ok(slots), "{text}");
    }
    for (text, slots) in [
        ("4294967295", u32::MAX),
        ("1 Min", 600),
        ("100000µs", 1),
        ("7 slots", 7),
        (".5s", 5),
    ] {
        assert_eq!(read(text), Ok(slots), "{text}");
    }
    assert_eq!(read("0.29999999999999999999s"), Ok(2));
}

#[test]
fn bad_windows_name_the_cause() {
    assert_eq!(
        read("50ms").unwrap_err(),
        r#"window "50ms" is shorter than one slot (100ms); ask for 100ms or more, or use a shorter --slot-duration"#
    );
    for (text, cause) in [
        ("0", "shorter than one slot"),
        ("-1", "negative"),
        ("2.5", "not a whole number"),
        ("4294967295.0000000001", "not a whole number"),
        ("4294967296", "longer than"),
        ("1e999", "longer than"),
        ("abc", "neither"),
        ("", "neither"),
        ("1_0", "neither"),
        ("2 fortnights", "neither"),
    ] {
        assert!(
            read(text).unwrap_err().contains(cause),
            "{text}: {:?}",
            read(text)
        );
    }
}

#[test]
fn durations_print_as_they_read() {
    for text in [
        "1us", "66666us", "100ms", "1500ms", "2s", "90min", "1h", "0s",
    ] {
        assert_eq!(text.parse::<Micros>().unwrap().to_string(), text);
    }
    for text in ["0s", "61min", "100", "1.5us", "5 slots"] {
        assert!(text.parse::<SlotDuration>().is_err(), "{text}");
    }
}

#[test]
fn load_sees_a_miss_that_fixed_point_cannot() {
    // The counts solve sum(count / prime) = integer + 1 / product, and the product is past 2^96.
    let primes = [
        101u32, 103, 107, 109, 113, 127, 131, 137, 139, 149, 151, 157, 163, 167, 173,
    ];
    for sign in [1, -1] {
        let mut load = Load::default();
        let mut sum = 0.0;
        for prime in primes {
            let others = primes
                .iter()
                .filter(|p| **p != prime)
                .fold(1, |product, p| product * p % prime);
            let count = (1..prime)
                .find(|count| (i64::from(count * others) - sign) % i64::from(prime) == 0)
                .unwrap();
            for _ in 0..count {
                load.add(window(prime));
            }
            sum += f64::from(count) / f64::from(prime);
        }
        assert_eq!(load.ceiling(), sum.round() as u32 + u32::from(sign > 0));
    }
}

fn leaf(period: u32, offset: u32) -> Leaf {
    Leaf {
        channel: ChannelId(1),
        period: Period::new(period).unwrap(),
        offset,
    }
}

#[test]
fn verifier_names_each_fault() {
    let page = |id, slots, leaf| (PageId(id), window(slots), leaf);
    assert_eq!(
        verify([page(1, 3, leaf(4, 0))]),
        Err(Fault::Late(PageId(1)))
    );
    assert_eq!(
        verify([page(1, 4, leaf(4, 4))]),
        Err(Fault::Offset(PageId(1)))
    );
    assert_eq!(
        verify([page(1, 4, leaf(4, 1)), page(2, 6, leaf(6, 3))]),
        Err(Fault::Collision(PageId(1), PageId(2)))
    );
    // No tree gives this one: the periods have no common factor.
    assert_eq!(
        verify([
            page(1, 6, leaf(6, 0)),
            page(2, 10, leaf(10, 1)),
            page(3, 15, leaf(15, 2))
        ]),
        Ok(())
    );
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn parsers_survive_any_text(text in "\\PC{0,80}|[0-9eE.+ *^-]{0,24}(s|ms|µs|h)?") {
        if let Ok(slots) = read(&text) {
            prop_assert!(slots > 0 && text.contains(|c: char| c.is_ascii_digit()));
        }
        if let Ok(splits) = text.parse::<Splits>() {
            prop_assert_eq!(splits.to_string().parse::<Splits>(), Ok(splits));
        }
    }

    #[test]
    fn load_matches_rationals(steps in prop::collection::vec((prop_oneof![9 => 1u32..7, 1 => 1u32..60], any::<bool>()), 0..300)) {
let mut load = Load::default();
let mut sum = BigRational::default();
        for (slots, remove) in steps {
            let term = BigRational::new(1.into(), slots.into());
            if remove && load.pages_of(window(slots)) > 0 {
                load.remove(window(slots));
                sum -= term;
            } else {
                load.add(window(slots));
                sum += term;
            }
            prop_assert_eq!(sum.ceil().to_integer(), load.ceiling().into());
        }
    }

    #[test]
    fn verifier_matches_a_slot_table(leaves in prop::collection::vec((prop::sample::select(vec![4u32, 6, 10, 12, 15, 20, 30, 60]), 0u32..60), 0..6)) {
        let leaves: Vec<Leaf> = leaves.into_iter().map(|(period, offset)| leaf(period, offset % period)).collect();
        let shared = (0..60).any(|slot| leaves.iter().filter(|leaf| slot % leaf.period.get() == leaf.offset).count() > 1);
        let pages = leaves.iter().zip(1..).map(|(leaf, id)| (PageId(id), window(60), *leaf));
        prop_assert_eq!(verify(pages).is_err(), shared);
    }
}
