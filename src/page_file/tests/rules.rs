//! Tests of the columns `min_period` and `on_channel`.

use rust_xlsxwriter::{Format, Workbook};

use super::workbooks::{ods, ods_of, ods_row, text_cell, xlsx};
use super::*;
use crate::schedule::ChannelId;

/// The window, `min_period` and `on_channel` of a page, with 0 for a rule that it does not have.
type Slots = (u32, u32, u32);

/// Returns the options for slots of 10 ms and the flags in `given`, which `|` separates.
fn options(given: &str) -> Options {
    let value = |flag: &str| given.split('|').find_map(|word| word.strip_prefix(flag));
    Options {
        choices: flags(given),
        default_rules: DefaultRules {
            min_period: value("--min-period=").map(String::from),
            on_channel: value("--on-channel=").map(|text| ChannelId(text.parse().unwrap())),
        },
        max_channels: value("--max-channels=").map(|text| text.parse().unwrap()),
        ..Options::new("10ms".parse().unwrap(), 1_000)
    }
}

#[track_caller]
fn read(bytes: impl AsRef<[u8]>, given: &str) -> Vec<Slots> {
    let file = PageFile::parse(bytes.as_ref(), &options(given)).unwrap();
    let slots = file.pages().map(|(_, page)| {
        (
            page.window.get(),
            page.rules.min_period.map_or(0, |period| period.get()),
            page.rules.on_channel.map_or(0, |channel| channel.0),
        )
    });
    slots.collect()
}

#[test]
fn every_format_gives_rules_and_a_blank_says_nothing() {
    let rows = vec![
        vec!["name", "min_period", "window", "on_channel", "channel"],
        vec!["a", "90%", "1s", "2", "7"],
        vec!["b", "", "20", "", "7"],
        vec!["c", "15", "20", "", "7"],
    ];
    let joined = |mark| Vec::from_iter(rows.iter().map(|row| row.join(mark))).join("\n");
    let forms: [Vec<u8>; 8] = [
        joined(",").into(),
        joined(";").into(),
        joined("|").replacen('\n', "\n---|---\n", 1).into(),
        "name  min_period  window  on_channel\na     90%         1s      2\nb                 20\nc     15          20".into(),
        xlsx(&[("a", rows.clone())]),
        ods_of(&rows),
        r#"[{"window": "1s", "min_period": "90%", "on_channel": 2}, {"window": 20, "min_period": null, "on_channel": ""},
            {"window": 20, "min_period": 15, "channel": 7}]"#.into(),
        r#"{"a": {"every": "1s", "min_period": "90%", "on_channel": "2"}, "b": 20, "c": {"window": 20, "min_period": 15}}"#.into(),
    ];
    for form in forms {
        assert_eq!(read(&form, ""), [(100, 90, 2), (20, 0, 0), (20, 15, 0)]);
        assert_eq!(
            read(&form, "--min-period=100%|--on-channel=3"),
            [(100, 90, 2), (20, 20, 3), (20, 15, 3)]
        );
    }
    assert_eq!(read("window,count,on_channel\n4,2,3", ""), [(4, 0, 3); 2]);
}

#[test]
fn a_bare_number_has_the_windows_unit_in_a_cell_and_is_slots_in_a_flag() {
    let milliseconds = "name,period_ms,min_period\na,100,41\nb,100,\nc,100,7 slots\nd,109,92%";
    assert_eq!(
        read(milliseconds.replace("92%", "91%"), "--min-period=8"),
        [(10, 5, 0), (10, 8, 0), (10, 7, 0), (10, 10, 0)]
    );
    // 92% of 109 ms is over 100 ms, although 92% of the rounded window is not.
    assert!(PageFile::parse(milliseconds.as_bytes(), &options("")).is_err());
    assert_eq!(read("rate_hz,min_period\n10,20", ""), [(10, 5, 0)]);
    assert_eq!(read("every,min_period\n2,1", "--unit=s"), [(200, 100, 0)]);
    assert_eq!(
        read("period_s;min_period\n1,5;1,125\n2;99,5%", ""),
        [(150, 113, 0), (200, 199, 0)]
    );
}

#[test]
fn an_export_keeps_its_rules_in_time() {
    let header = "name,window,channel,period,offset,slot_duration_us,min_period,on_channel";
    assert_eq!(
        read(
            format!("{header}\na,3,1,3,0,100000,3,\nb,50,2,40,0,1000,35,2"),
            ""
        ),
        [(30, 30, 0), (5, 4, 2)]
    );
    let json = r#"{"slot_duration_us": 100000, "pages": [
        {"name": "a", "window": 3, "channel": 1, "period": 3, "offset": 0, "min_period": 3}]}"#;
    assert_eq!(read(json, ""), [(30, 30, 0)]);
    let inexact = format!("{header}\na,11,1,11,0,3000,11,");
    let refusal = PageFile::parse(inexact.as_bytes(), &options("")).unwrap_err();
    let message = refusal.to_string();
    assert!(
        message.contains("11 times 3ms is not a whole number of 10ms slots"),
        "{message}"
    );
}

#[test]
fn min_period_gives_the_windows_only_if_nothing_else_can() {
    for header in ["Cycle Time", "max_period", "Cycle Time (ms) / Zykluszeit"] {
        assert_eq!(
            read(format!("min_period,{header}\n1s,2s"), ""),
            [(200, 100, 0)]
        );
    }
    assert_eq!(read("name,min_period\na,1s", ""), [(100, 0, 0)]);
    assert_eq!(
        read(r#"[{"name": "a", "min_period": "1s"}]"#, ""),
        [(100, 0, 0)]
    );
    assert_eq!(
        read("window,min_period\n2s,1s", "--window-column=min_period"),
        [(100, 0, 0)]
    );
    let one_has_no_window = r#"[{"window": 4}, {"min_period": "1s"}]"#;
    assert_eq!(read(one_has_no_window, "--skip-aperiodic"), [(4, 0, 0)]);
}

#[test]
fn similar_headers_and_lists_of_files_give_no_rules() {
    let similar = PageFile::parse(b"window,Min Period,channel\n4,2,2", &options("")).unwrap();
    assert!(!similar.has_rules());
    let advice = r#"ignored "Min Period", "channel"; to read "Min Period" as a rule, name it exactly min_period"#;
    assert!(
        similar.reading.summary.ends_with(advice),
        "{}",
        similar.reading.summary
    );

    let for_publish = Options {
        details: WantedDetails::File,
        ..options("")
    };
    let files =
        PageFile::parse(b"file,window,min_period,on_channel\na,4,x,y", &for_publish).unwrap();
    assert!(
        files
            .reading
            .summary
            .ends_with(r#"ignored "min_period", "on_channel""#)
    );
}

#[test]
fn a_percentage_in_a_workbook_is_a_share_only_under_min_period() {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write_row(0, 0, ["window", "min_period"]).unwrap();
    let custom = |code| Format::new().set_num_format(code);
    let cells = [
        (1.0, Format::new().set_num_format_index(9)),
        (0.07, Format::new().set_num_format_index(10)),
        (0.905, custom("0 %")),
        (80.0, custom("0\"%\"")),
        (1.0, custom("0 \"s\"")),
    ];
    for ((value, format), row) in cells.iter().zip(1..) {
        sheet.write_with_format(row, 0, 200, &custom("0%")).unwrap();
        sheet.write_with_format(row, 1, *value, format).unwrap();
    }
    assert_eq!(
        read(workbook.save_to_buffer().unwrap(), ""),
        [200, 14, 181, 160, 100].map(|least| (200, least, 0))
    );

    let cell = |kind: &str, value: f64, shown: &str| {
        format!(
            r#"<table:table-cell office:value-type="{kind}" office:value="{value}"><text:p>{shown}</text:p></table:table-cell>"#
        )
    };
    let window = cell("percentage", 200.0, "20000%");
    let rows = [
        text_cell("window") + &text_cell("min_period"),
        window.clone() + &cell("percentage", 0.905, "91%"),
        window + &cell("float", 80.0, "80%"),
    ];
    assert_eq!(
        read(ods(&rows.map(ods_row).concat()), ""),
        [(200, 181, 0), (200, 160, 0)]
    );
}

#[test]
fn a_bad_rule_is_refused_with_its_line() {
    for (text, given, line, cause) in [
        ("window,min_period\n4,4\n4,5", "", 3, "min_period"),
        ("window,min_period\n4,soon", "", 2, "min_period \"soon\""),
        ("window,min_period\n4,101%", "", 2, "min_period"),
        ("window;min_period\n2000;1.000", "", 2, "ambiguous"),
        ("every,min_period\n2s,1", "", 2, "has no unit"),
        (
            "window\n20ms\n33ms",
            "--min-period=100%",
            3,
            "with --min-period, ",
        ),
        ("window,on_channel\n4,0", "", 2, "on_channel"),
        ("window,on_channel\n4,1001", "", 2, "on_channel"),
        (
            "window,on_channel\n4,2\n4,3",
            "--max-channels=2",
            3,
            "raise --max-channels",
        ),
        (
            "window,on_channel,on_channel\n4,1,2",
            "",
            1,
            "the same rule",
        ),
        (
            "name,window,on_channel\na,4,1\na,4,2",
            "",
            3,
            "the two differ",
        ),
        (
            "{\"window\": 4}\n{\"min_period\": \"1s\"}",
            "",
            2,
            "give each page a window",
        ),
    ] {
        let refusal = PageFile::parse(text.as_bytes(), &options(given)).unwrap_err();
        assert!(
            matches!(&refusal.lines[..], [bad] if bad.line == line && bad.cause.contains(cause)),
            "{text}: {refusal}"
        );
    }
}
