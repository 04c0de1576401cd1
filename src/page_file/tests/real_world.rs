//! Tests of lists as people really keep them: with other headers, layouts, languages and encodings.

use fastrand::Rng;

use super::*;

/// Returns the bytes of the file `name` in `tests/lists/`.
fn sample_list(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/lists/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Parses a page file with slots of 10 ms and the flags in `given`. Panics if it is refused.
#[track_caller]
fn accepted(bytes: impl AsRef<[u8]>, given: &str) -> (Pages, Reading) {
    let text = String::from_utf8_lossy(bytes.as_ref());
    read_with(&bytes, "10ms", &flags(given)).unwrap_or_else(|error| panic!("{text}\n{error}"))
}

/// Asserts that a page file is refused under the flags in `given`, with an error that has all the
/// `phrases`.
#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, given: &str, phrases: &[&str]) {
    let refusal = read_with(bytes, "10ms", &flags(given))
        .unwrap_err()
        .to_string();
    assert!(
        phrases.iter().all(|phrase| refusal.contains(phrase)),
        "{refusal}"
    );
}

fn windows(pages: Pages) -> Vec<u32> {
    pages.into_iter().map(|page| page.1).collect()
}

#[test]
fn each_sample_list_gives_its_result() {
    for (name, given, said) in [
        ("by_name.json", "", "a JSON map"),
        (
            "cycle_time.csv",
            "",
            r#"windows from "Cycle Time (ms)" in ms, names from "Message""#,
        ),
        ("event_rows.csv", "--skip-aperiodic", "3 rows skipped"),
        ("hz_values.csv", "", "a table"),
        ("ignored_columns.csv", "", r#"ignored "enabled", "channel""#),
        ("interval.csv", "", "in ms"),
        ("max_wait.csv", "", r#"names from "page""#),
        ("no_header.csv", "", "no header"),
        ("no_unit.csv", "--unit=ms", "in ms"),
        ("rate_hz.csv", "", "in Hz"),
        (
            "row_per_signal.csv",
            "--name-column=Frame Name",
            "1 row merged",
        ),
        ("spaces.txt", "", "spaces"),
        ("table.md", "", "Markdown"),
        ("wrapped.json", "", r#"under "messages""#),
    ] {
        let (pages, reading) = accepted(sample_list(name), given);
        assert!(
            pages == speed_and_doors() && reading.summary.contains(said),
            "{name}: {pages:?} {reading:?}"
        );
    }
    assert_eq!(
        windows(accepted(sample_list("long_times.csv"), "").0),
        [540_000; 4]
    );
    let (pages, reading) = accepted(sample_list("id_and_interval.txt"), "");
    assert_eq!(
        (windows(pages), reading.summary),
        (
            vec![30, 100, 33, 200],
            "read as a bare list of windows in slots".into()
        )
    );
    let (pages, reading) = accepted(sample_list("row_per_signal.csv"), "");
    assert_eq!(pages[2], ("page-3".into(), 10));
    assert!(
        reading
            .warning
            .unwrap()
            .contains(r#""Frame Name" has the names, say so with --name-column"#)
    );
    assert_refused(
        sample_list("event_rows.csv"),
        "",
        &["line 3:", "line 4:", "line 5:", "--skip-aperiodic"],
    );
    assert_refused(
        sample_list("no_unit.csv"),
        "",
        &["--unit", r#""Name", "Cycle Time""#],
    );
    assert_refused(
        sample_list("three_bad_rows.csv"),
        "",
        &["line 2:", "line 3:", "line 4:"],
    );
}

#[test]
fn other_shapes_give_the_same_pages() {
    for (text, given) in [
        (
            "CAN matrix\n\nID;Frame Name;Signal Name;Baud rate;GenMsgCycleTime [ms]\n1;speed;a;500;20,0\n1;speed;b;500;20,0\n2;doors;c;500;100",
            "",
        ),
        ("Title,Every\nspeed,PT0.02S\ndoors,00:00:00.1", ""),
        ("topic\tUpdate rate (Hz)\nspeed\t50\ndoors\t10", ""),
        (
            "Send every cycle.\n\n| a | b |\n|---|---|\n| 1 | 2 |\n\nMessage | Interval\n:-- | --:\n`speed` | 20 ms\n\n## More\n\n| Message | Interval |\n|--|--|\n| **doors** | 100 ms |\n\nThe end.",
            "",
        ),
        (
            "Frame Name  Note     Cycle Time (ms)\n----------  -------  ---------------\nspeed       a b      20\ndoors                100\n",
            "",
        ),
        ("name interval (ms)\nspeed 20\ndoors 100", ""),
        ("speed 20 ms\ndoors 100 ms", ""),
        (
            "Here it is:\n\n```json\n{\"speed\": 2, \"doors\": 10}\n```\n",
            "",
        ),
        ("speed;0,02 s\ndoors;0,1 s", ""),
        (
            "7 speed 20000000\n8 doors 100000000",
            "--window-column=3|--name-column=2|--unit=ns",
        ),
        (
            "name,min interval,max interval\nspeed,1,20\ndoors,1,100",
            "--window-column=Max Interval|--unit=ms",
        ),
        (r#"{"rates": {"speed": "50 Hz", "doors": "10 Hz"}}"#, ""),
        (
            r#"{"speed": {"cycle_time_ms": 20, "id": 1}, "doors": {"cycle_time_ms": 100}}"#,
            "",
        ),
        (
            r#"{"v": 1, "frames": [{"frame": "speed", "every": 20}, {"frame": "horn"}, {"frame": "doors", "every": 100}]}"#,
            "--unit=ms|--skip-aperiodic",
        ),
    ] {
        assert_eq!(accepted(text, given).0, speed_and_doors(), "{text}");
    }
}

#[test]
fn a_refusal_names_the_format_or_the_columns_and_the_flag() {
    for (text, given, phrases) in [
        (
            "pages:\n  - name: speed\n    window: 20ms\n",
            "",
            &["YAML"][..],
        ),
        ("speed: 20ms\ndoors: 100ms\n", "", &["YAML"]),
        (
            "[[pages]]\nname = \"speed\"\nwindow = \"20ms\"\n",
            "",
            &["TOML"],
        ),
        (
            "VERSION \"\"\n\nBO_ 100 Speed: 8 ECU\n SG_ front : 0|8@1+ (1,0) [0|0] \"\" X\n",
            "",
            &["DBC"],
        ),
        (
            "Bus A\nid,Takt,Sender\n1,20,x",
            "",
            &["--window-column", r#""id", "Takt", "Sender""#],
        ),
        (
            "| id | Takt |\n|---|---|\n| 1 | 20 |",
            "",
            &["--window-column", r#""id", "Takt""#],
        ),
        (
            "name,interval_ms,rate_hz\na,20,50",
            "",
            &["both", "--window-column"],
        ),
        (
            "message,frame,interval_ms\na,b,20",
            "",
            &["both", "--name-column"],
        ),
        (
            "name,window\na,2",
            "--window-column=cycle",
            &[r#"no column "cycle""#, r#""name", "window""#],
        ),
        (
            "name,window\na,2",
            "--name-column=id",
            &[r#"no column "id""#],
        ),
        ("name,window\na,2", "--sheet=1", &["not a workbook"]),
        (
            "name,window\na,2\nb,5x\nc,#REF!\nd,２",
            "--skip-aperiodic",
            &["line 3", "line 4", "line 5"],
        ),
        ("// rates\n{\"speed\": 2}", "", &["JSON with comments"]),
        (r#"{"a": [2], "b": [3]}"#, "", &["several lists"]),
    ] {
        assert_refused(text, given, phrases);
    }
    let refusal = read_with(
        format!("name,window\n{}", "a,-1\n".repeat(30)),
        "10ms",
        &flags(""),
    )
    .unwrap_err();
    assert_eq!(
        (refusal.lines.len(), &refusal.remarks[0][..]),
        (10, "and there are more")
    );
}

#[test]
fn extended_headers_change_no_list_that_has_a_basic_one() {
    for text in [
        "window,interval_ms,message\n3,20,a",
        "window,period_hz,unit\n3,9,Hz",
        "window,offset,slot_duration_us\n3,0,1000000",
        "# Cycle time\n3",
    ] {
        assert_eq!(accepted(text, "").0, [("page-1".into(), 3)], "{text}");
    }
    assert_eq!(windows(accepted("1h 30min", "").0), [360_000, 180_000]);
}

#[test]
fn an_export_keeps_its_times_on_other_slots() {
    let csv = "name,window,channel,period,offset,slot_duration_us\nspeed,20,1,16,0,1000\ndoors,100,1,64,1,1000";
    let json = r#"{"slot_duration_us": 1000, "pages": [{"name": "speed", "window": 20, "channel": 1, "period": 16, "offset": 0}, {"name": "doors", "window": 100, "channel": 1, "period": 64, "offset": 1}]}"#;
    for export in [csv, json] {
        let (pages, reading) = accepted(export, "");
        assert!(
            pages == speed_and_doors() && reading.summary.contains(r#"also "slot_duration_us""#)
        );
    }
}

/// Writes pages, whose windows are in milliseconds, as a page file. `form`, from 0 to 8, selects
/// the format, and `rng` varies the headers, notation and encoding.
fn write_in_form(pages: &[(String, u32)], form: usize, rng: &mut Rng) -> Vec<u8> {
    let mut window = |ms: u32| match rng.u8(..6) {
        0 => format!("{ms}ms"),
        1 => format!("{}.{:03}0 s", ms / 1_000, ms % 1_000),
        2 => format!("{}m{}s{}ms", ms / 60_000, ms / 1_000 % 60, ms % 1_000),
        3 => format!(
            "{:02}:{:02}:{:02}.{:03}",
            ms / 3_600_000,
            ms / 60_000 % 60,
            ms / 1_000 % 60,
            ms % 1_000
        ),
        4 => format!("PT{}.{:03}S", ms / 1_000, ms % 1_000),
        _ => format!("{}us", u64::from(ms) * 1_000),
    };
    let rows: Vec<(&str, String)> = pages
        .iter()
        .map(|(name, ms)| (name.as_str(), window(*ms)))
        .collect();
    let name = rng
        .choice(["name", "Message", "Frame Name", "page", "Title"])
        .unwrap();
    let time = rng
        .choice(["Cycle Time", "interval", "every", "Max wait"])
        .unwrap();
    let lines = |line: &dyn Fn(&str, &str) -> String, between: &str| {
        rows.iter()
            .map(|(name, window)| line(name, window))
            .collect::<Vec<_>>()
            .join(between)
    };
    let delimiter = rng.choice([",", ";", "\t", "|"]).unwrap();
    let text = match form {
        0 => format!(
            "{name}{delimiter}{time}\n{}",
            lines(&|name, window| format!("{name}{delimiter}{window}"), "\n")
        ),
        1 => lines(&|name, window| format!("{name}{delimiter}{window}"), "\r\n"),
        2 => format!(
            "Prose.\n\n| {name} | {time} |\n|---|--:|\n{}\n\nMore.",
            lines(&|name, window| format!("| {name} | {window} |"), "\n")
        ),
        3 => format!(
            "{name:<20}{time}\n{}",
            lines(&|name, window| format!("{name:<20}{window}"), "\n")
        ),
        4 => format!(
            r#"{{"list": [{}]}}"#,
            lines(
                &|own, window| format!(r#"{{"{name}": "{own}", "{time}": "{window}"}}"#),
                ","
            )
        ),
        5 => lines(
            &|own, window| format!(r#"{{"{name}": "{own}", "{time}": "{window}"}}"#),
            "\n",
        ),
        6 => format!(
            "{{{}}}",
            lines(&|name, window| format!(r#""{name}": "{window}""#), ",\n")
        ),
        _ => {
            let mut cells = vec![vec![name, time]];
            cells.extend(rows.iter().map(|(name, window)| vec![*name, window]));
            return if form == 7 {
                workbooks::xlsx(&[("a", cells)])
            } else {
                workbooks::ods_of(&cells)
            };
        }
    };
    match rng.u8(..3) {
        0 => format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        _ => text.into(),
    }
}

#[test]
fn random_lists_read_back_in_every_form_and_mutated_ones_cause_no_panic() {
    let mut rng = Rng::with_seed(18);
    let choices = [
        "",
        "--skip-aperiodic|--unit=Hz",
        "--window-column=2|--name-column=1",
    ]
    .map(flags);
    for round in 0..450 {
        let name = |index: usize, rng: &mut Rng| {
            format!(
                "{}{index}",
                rng.choice(["speed_", "Tür ", "a/b-", "東京"]).unwrap()
            )
        };
        let pages: Pages = (0..rng.usize(1..6))
            .map(|index| (name(index, &mut rng), rng.u32(1..9_000_000)))
            .collect();
        let bytes = write_in_form(&pages, round % 9, &mut rng);
        let read = read_with(&bytes, "1ms", &choices[0]).map(|read| read.0);
        assert_eq!(read, Ok(pages), "{}", String::from_utf8_lossy(&bytes));
        for _ in 0..12 {
            let mut mutated = bytes.clone();
            for _ in 0..rng.u8(1..4) {
                let at = rng.usize(..mutated.len());
                match rng.u8(..3) {
                    0 => mutated[at] = rng.u8(..),
                    1 => mutated.insert(at, *rng.choice(b" \t\n|-,;:\"[]{}0").unwrap()),
                    _ => mutated.truncate(at + 1),
                }
            }
            if let Ok((pages, _)) = read_with(&mutated, "1ms", &choices[rng.usize(..3)]) {
                let names: std::collections::HashSet<_> =
                    pages.iter().map(|page| &page.0).collect();
                assert!(!pages.is_empty() && names.len() == pages.len());
            }
        }
    }
}

#[test]
fn a_row_is_not_taken_for_a_header() {
    let rows = [
        vec!["a", "3", "100"],
        vec!["b", "7", "200"],
        vec!["c", "9", "500"],
    ];
    for first in 0..rows.len() {
        let mut rows = rows.to_vec();
        rows.swap(0, first);
        let joined = |gap| Vec::from_iter(rows.iter().map(|row| row.join(gap))).join("\n");
        let mut forms =
            Vec::from([",", ", ", ";", "\t", " ", "   "].map(|gap| Vec::from(joined(gap))));
        forms.extend([
            workbooks::xlsx(&[("a", rows.clone())]),
            workbooks::ods_of(&rows),
        ]);
        for form in forms {
            let mut pages = accepted(form, "--window-column=3|--name-column=1|--unit=ms").0;
            pages.sort();
            assert_eq!(
                pages,
                [("a".into(), 10), ("b".into(), 20), ("c".into(), 50)]
            );
        }
    }
    for (text, given) in [
        ("a,3,100\nb,7,200", "--window-column=3"),
        (
            "|id|1|2|\n|-|-|-|\n|a|5|100|\n|b|5|200|",
            "--window-column=2",
        ),
        ("a,1,100\nitem,3,200", "--window-column=3"),
        ("name,1,2\na,100,5\nb,200,5", "--window-column=1"),
        ("id,2024,2025\na,100,5\nb,200,5", "--window-column=2024"),
        (r#"[{"1": 100}, {"1": 200}]"#, "--window-column=1"),
        ("Message,Type,Cycle Time\na,Period,100\nb,Period,200", ""),
        ("Bus,A,Rev,3\nname,window,0,1\na,100\nb,200", ""),
    ] {
        assert_eq!(
            windows(accepted(text, &format!("{given}|--unit=ms")).0),
            [10, 20],
            "{text}"
        );
    }
    assert_refused(
        "Botschaft,Art,Takt\na,Cycle,100\nb,Cycle,200",
        "",
        &["no header names a window", r#""Botschaft", "Art", "Takt""#],
    );
}

#[test]
fn a_header_may_be_in_two_languages() {
    for (name, window) in [
        ("Message 报文", "Cycle Time (ms) 周期"),
        ("报文Message", "周期Cycle Time(ms)"),
        ("Msg Name\n报文名称", "Msg Cycle Time\n报文周期(ms)"),
        ("Name / Имя", "Period, ms / Период, мс"),
        ("Message", "Cycle Time (ms) / Zykluszeit"),
        ("Message", "Cycle Time (ms)\nZykluszeit"),
    ] {
        let csv = format!("\"{name}\",Type,\"{window}\"\nspeed,Cycle,20\ndoors,Cycle,100");
        let rows = vec![
            vec![name, "Type", window],
            vec!["speed", "Cycle", "20"],
            vec!["doors", "Cycle", "100"],
        ];
        for form in [csv.into(), workbooks::xlsx(&[("a", rows)])] {
            assert_eq!(accepted(form, "").0, speed_and_doors(), "{window}");
        }
    }
    assert_refused(
        "name,\"Cycle Time\n周期(毫秒)\"\na,20",
        "",
        &["line 3", "--unit"],
    );
    assert_eq!(
        windows(accepted("interval_ms,Fast cycle 快\n20,10", "").0),
        [2]
    );
}

#[test]
fn an_encoding_is_named_or_said_to_be_assumed() {
    let polish = b"name,window\n\xa3\xf3d\x9f,2\n";
    let summary = accepted(polish, "").1.summary;
    assert!(summary.contains("assumed to be windows-1252") && summary.contains("--encoding"));
    for form in [
        polish.to_vec(),
        [b"Prose, here.\n```\n", &polish[..], b"```\n"].concat(),
        "\u{feff}name,window\nŁódź,2".into(),
    ] {
        let (pages, reading) = accepted(form, "--encoding=cp1250");
        assert_eq!(pages, [("Łódź".into(), 2)]);
        assert!(!reading.summary.contains("assumed"));
    }
    let japanese = b"name,window\n\x93\x8c\x8b\x9e,2";
    assert_refused(japanese, "", &["line 2", "--encoding"]);
    assert_eq!(accepted(japanese, "--encoding=shift_jis").0[0].0, "東京");
}

#[test]
fn content_keeps_its_outer_spaces_in_quotes_and_in_a_sheet() {
    let options = Options {
        details: WantedDetails::All,
        ..Options::new(Default::default(), 10)
    };
    let rows = vec![
        vec!["name", "window", "content"],
        vec![" a ", "2", " say \"hi\"\n"],
        vec!["b", "2", "  21 "],
        vec!["c", "2", "x"],
    ];
    for form in [
        "name,window,content\n\" a \",2,\" say \"\"hi\"\"\n\"\nb, 2, \"  21 \"\nc, 2, x ".into(),
        workbooks::ods_of(&rows),
        workbooks::xlsx(&[("a", rows)]),
    ] {
        let file = PageFile::parse(&form, &options).unwrap();
        let contents = file
            .details()
            .map(|details| details.unwrap().content.as_deref().unwrap());
        assert_eq!(Vec::from_iter(contents), [" say \"hi\"\n", "  21 ", "x"]);
        assert_eq!(file.pages().next().unwrap().1.name.as_str(), "a");
    }
}

#[test]
fn the_summary_names_a_unit_only_for_bare_numbers_and_doubts_a_tiny_load() {
    for (text, ending) in [
        ("2s 0:01:00 5Hz", "a bare list of windows"),
        ("2s 4", "in slots where they have no unit"),
        ("window\n2s", r#"from "window", with no names"#),
        (r#"{"a": "2s"}"#, "names to windows"),
        ("1000", "in slots"),
        ("10000 20000", "if the numbers are times, give --unit"),
        ("a,10000\nb,20000", "give --unit"),
        ("window\n10000", "give --unit"),
        ("window_slots\n10000", "with no names"),
        ("window_s\n10000", "with no names"),
    ] {
        let summary = accepted(text, "").1.summary;
        assert!(summary.ends_with(ending), "{summary}");
    }
    assert!(
        accepted("10000", "--unit=slots")
            .1
            .summary
            .ends_with("in slots")
    );
}
