use super::*;

#[test]
fn rates_sizes_and_losses_read_as_people_write_them() {
    for text in [
        "2Mbit",
        "2 Mbit/s",
        "2mbps",
        "2M",
        "2000kbit",
        "2000000",
        "0.002Gbit",
    ] {
        assert_eq!(text.parse(), Ok(Rate(2_000_000)), "{text}");
    }
    for text in ["2MB", "2MB/s", "2MBps", "0", "-1M", "fast"] {
        assert!(text.parse::<Rate>().is_err(), "{text}");
    }
    assert_eq!(Rate(1_250_000).to_string(), "1.25Mbit");
    assert_eq!(
        ["1GiB", "1.5 MB", "1400"].map(|text| text.parse::<Size>().unwrap().0),
        [1 << 30, 1_500_000, 1_400]
    );
    assert_eq!(
        ["0.1", "10%", "10 %"].map(|text| text.parse::<Loss>().unwrap().millionths()),
        [100_000; 3]
    );
    assert!(
        ["10", "51%", "-0.1", "1s"]
            .iter()
            .all(|text| text.parse::<Loss>().is_err())
    );
}

#[test]
fn a_duration_reads_the_same_in_every_form() {
    for text in [
        "90min",
        "1h30m",
        "1h 30min",
        "1 hour 30 minutes",
        "01:30:00",
        "1:30:00.0",
        "PT1H30M",
        "pt1,5h",
        "P0DT90M",
        "0.5h3600s",
    ] {
        assert_eq!(text.parse(), Ok(Micros(5_400_000_000)), "{text}");
    }
    assert_eq!(
        "P1W1DT0.000001S".parse(),
        Ok(Micros(8 * 86_400_000_000 + 1))
    );
    for text in [
        "01:30",
        "1:60:00",
        "30m1h",
        "1h1h",
        "1h30",
        "P1M",
        "P1Y",
        "PT",
        "P1H",
        "-PT1S",
        "50Hz",
        "1h 2slots",
        "3,600s",
        "1h 1,000s",
    ] {
        assert!(text.parse::<Micros>().is_err(), "{text}");
    }
    assert!(
        "18:00:00".parse::<When>().is_err(),
        "it could be a time of day"
    );
}

#[test]
fn a_frequency_gives_the_window_between_two_turns() {
    let slot: SlotDuration = "10ms".parse().unwrap();
    for (text, slots) in [("50Hz", 2), ("3 hz", 33), ("0.1 Hz", 1_000), ("0.1kHz", 1)] {
        assert_eq!(
            slot.window(text, Unit::Slots).unwrap().get(),
            slots,
            "{text}"
        );
    }
    assert!(
        slot.window("101Hz", Unit::Slots)
            .unwrap_err()
            .contains("--slot-duration")
    );
    assert!(slot.window("0Hz", Unit::Slots).is_err());
}

#[test]
fn a_min_period_rounds_up_and_a_share_is_of_the_window_as_written() {
    let slot: SlotDuration = "10ms".parse().unwrap();
    let read = |text, window| slot.min_period(text, Unit::Slots, window, Unit::Slots);
    for (text, window, slots) in [
        ("7", "10", 7),
        ("61ms", "100ms", 7),
        ("100%", "10", 10),
        ("100 %", "10Hz", 10),
        ("99.9%", "1s", 100),
        ("50%", "7", 4),
        ("90%", "109ms", 10),
        ("30Hz", "1s", 4),
        ("100%", "4294967295", u32::MAX),
    ] {
        assert_eq!(
            read(text, window).unwrap().get(),
            slots,
            "{text} of {window}"
        );
    }
    for (text, window, cause) in [
        (
            "100%",
            "33ms",
            "33ms is not a whole number of 10ms slots; ask for 30ms or 40ms",
        ),
        ("31ms", "39ms", "39ms is not a whole number of 10ms slots"),
        ("100%", "30Hz", "30Hz is not a whole number"),
        ("101ms", "100ms", "longer than the window"),
        ("11", "10", "longer than the window"),
        ("101%", "1s", "longer than the window"),
        ("1e99", "10", "longer than the window"),
        ("0", "10", "leave it out"),
        ("0%", "10", "leave it out"),
        ("0.5", "10", "write it like"),
        ("0Hz", "10", "write it like"),
        ("-1", "10", "write it like"),
        ("5s%", "10", "write it like"),
    ] {
        let error = read(text, window).unwrap_err();
        assert!(error.contains(cause), "{text} of {window}: {error}");
    }
    assert_eq!(
        ["1", "1000", "2.0"].map(|text| channel_number(text).unwrap().0),
        [1, 1000, 2]
    );
    assert!(
        ["0", "1001", "-1", "1.5", "a", ""]
            .iter()
            .all(|text| channel_number(text).is_err())
    );
}
