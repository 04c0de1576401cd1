//! Tests of the basic formats. Every release reads these, so their results must never change.

use proptest::prelude::*;

use super::*;
use crate::page_file::WantedDetails;
use crate::schedule::tests::seeded;

/// Parses a page file with slots of 100 ms and no flags.
fn read(bytes: impl AsRef<[u8]>) -> Result<Pages, BadFile> {
    Ok(read_with(bytes, "100ms", &ReadChoices::default())?.0)
}

fn windows(text: &str) -> Vec<u32> {
    read(text)
        .unwrap_or_else(|error| panic!("{text:?}: {error}"))
        .into_iter()
        .map(|page| page.1)
        .collect()
}

#[test]
fn every_way_of_saving_gives_the_same_pages() {
    let clean = "name,window\ncafé,20\nnews,3\n";
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{clean}")
            .encode_utf16()
            .flat_map(bytes)
            .collect::<Vec<u8>>()
    };
    let mut forms = vec![
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
        b"name,window\ncaf\xe9,20\nnews,3\n".to_vec(),
    ];
    let texts = [
        clean,
        "\u{feff}name,window\r\ncafé,20\r\nnews,3\r\n\x1a",
        "name,window\rcafé,20\rnews,3",
        "sep=;\nPage Name ; Window (s)\ncafé;2,0\nnews;0,3\n",
        "NAME\tPERIOD_MS\tnote\ncafé\t2000\ta, b\nnews\t300.0\t\n",
        "Pages, by window,\n,,\n\nid, \"name\", window,\n1, \"café\", 20.0,\n,,\n\n# the rest\n2,news,0.3 s,\n",
        "Windows\nname;window\ncafé;2 s\nnews;3\n",
        "[Export]\n\"name\",\"periodMs\",\"note\"\n\"café\",\"2E+03\",\"two\nlines\"\nnews,399,\n",
        "name,window,channel,period,offset\ncafé,20,1,16,0\nnews,3,1,2,1\n",
        r#"[{"name": "caf\u00e9", "window": "2s"}, {"Name": "news", "period_ms": 300, "count": null}]"#,
        r#"{"title": "x", "pages": [{"name": "café", "window": 20.0}, {"name": "news", "window": 3, "count": 1}]}"#,
        "{\"name\": \"café\", \"window\": 20}\n\n{\"name\": \"news\", \"window\": 3}\n",
    ];
    forms.extend(texts.map(Vec::from));
    for form in forms {
        assert_eq!(
            read(&form),
            Ok(vec![("café".into(), 20), ("news".into(), 3)]),
            "{}",
            String::from_utf8_lossy(&form)
        );
    }
}

#[test]
fn bare_lists_take_any_separator() {
    for text in [
        "2\n4\n15\n",
        "2 4 15",
        "2,4,15",
        "2, 4,\n15",
        "2;4;1,5 s",
        "200 ms 4 1.5s",
        "# all\n2,0\n4\n1,5 s",
        "[2, 4.0, \"1.5s\"]",
        "windows\n2\n4\n15",
    ] {
        assert_eq!(windows(text), [2, 4, 15], "{text}");
    }
    assert_eq!(windows("2,4"), [2, 4]);
    assert_eq!(windows("100,200,300"), [100, 200, 300]);
}

#[test]
fn other_cells_settle_what_a_mark_means() {
    assert_eq!(windows("window_s\n1,000\n0,5"), [10, 5]);
    assert_eq!(windows("name;period_ms\na;666,666\nb;1000"), [6, 10]);
    assert_eq!(windows("name;period_ms\na;666.666\nb;1000"), [6, 10]);
    assert_eq!(windows("name,window\na,1.000"), [1]);
}

#[test]
fn counts_and_missing_names_expand_the_same_every_time() {
    let pages =
        read(r#"[{"name": "a", "window": 4, "count": 2}, {"window": 8, "count": 2}, {"name": "a-3", "window": 2}]"#)
            .unwrap();
    assert_eq!(
        pages.iter().map(|page| page.0.as_str()).collect::<Vec<_>>(),
        ["a-1", "a-2", "page-3", "page-4", "a-3"]
    );
}

#[test]
fn what_is_wrong_or_ambiguous_names_its_line_and_cause() {
    let cases: &[(&[u8], usize, &str)] = &[
        (b"name;window\na;2000\nb;1,000", 3, "ambiguous"),
        (b"name;window\na;1.000", 2, "ambiguous"),
        (b"name,window\na,\"1,000\"", 2, "ambiguous"),
        (b"name,window,count\na,2,\"1,000\"", 2, "ambiguous"),
        (b"1,000", 1, "ambiguous"),
        (b"4\n2,5\n", 2, "not a whole number"),
        (b"name;window\na;1.000.000", 2, "thousands separators"),
        (b"name,window\n\n\na,1,000", 4, "3 cells"),
        (b"name,window,\na,1,000", 2, "3 cells"),
        (
            b"Title\nname,window,period_ms\na,1,2",
            2,
            "both \"window\" and \"period_ms\"",
        ),
        (b"name,window\r\na,2\r\nb,3\r\na,4", 4, "on line 2 too"),
        (b"name,window,count\na-2,2,1\na,2,5", 3, "on line 2 too"),
        (
            b"[2,\n{\"name\": \"page-1\", \"window\": 2}]",
            2,
            "on line 1 too",
        ),
        (b"name,window\na,", 2, "window is missing"),
        (b"name,window\n,2", 2, "name is empty"),
        (b"name,window\na,50ms", 2, "shorter than one slot"),
        (b"window,note\n2,\"open\n3,x\n4,y", 2, "never closed"),
        (b"window,count\n2,0", 2, "from 1"),
        (
            b"window,count\n2,600\n2,99999999999999999999999",
            3,
            "more than 1000 pages",
        ),
        (b"name,interval\na,2", 2, "--unit"),
        (b"name,size\na,2", 1, "--window-column"),
        (b"name,window\n", 1, "no pages"),
        (b"", 1, "no pages"),
        (
            b"[\n{\"window\": 2},\n{\"window\": 2, \"window\": 3}]",
            3,
            "both",
        ),
        (b"[{\"name\": \"a\"}]", 1, "no key named window"),
        (b"{\"window\": 2}\n{\"window\": ", 2, "broken"),
        (
            b"name,window\ncaf\xc3\xa9,2\ncaf\xe9s,3",
            3,
            "not valid UTF-8",
        ),
        (
            b"name,window\n\xcc\xee\xf2\xe5,2",
            2,
            "save the file as UTF-8",
        ),
        (
            b"name,window\na,2\ntotal,9\nTotal,11",
            4,
            "total of those above",
        ),
        (b"name,window\n# old,8", 2, "page or a comment"),
        (b"name,window,notes\nb,1,000", 2, "thousands separator"),
        (b"name,window,unit\na,2,s", 2, "column of units"),
        (b"\xd0\xcf\x11\xe0", 1, "workbook"),
    ];
    for (bytes, line, cause) in cases {
        let error = read(bytes).unwrap_err();
        assert!(
            error
                .lines
                .last()
                .is_some_and(|last| last.line == *line && last.cause.contains(cause)),
            "{}: {error}",
            String::from_utf8_lossy(bytes)
        );
    }
}

proptest! {
    #![proptest_config(seeded(1_000))]

    #[test]
    fn any_bytes_give_distinct_pages_or_an_error(bytes in prop_oneof![
        prop::collection::vec(any::<u8>(), 0..60),
        r#"(name|window|period_ms|count|pages|page-|é|\u{a0}|[0-9]{1,4}|[-,;\t\n\r"\[\]{}:. s#]){0,24}"#.prop_map(Vec::from),
        r#"name,window,count(\n(a|page|a-1|page-2|a-02),[12],[123]){1,4}"#.prop_map(Vec::from),
    ]) {
        if let Ok(pages) = read(&bytes) {
            let names: std::collections::HashSet<_> = pages.iter().map(|page| &page.0).collect();
            prop_assert!(!pages.is_empty() && names.len() == pages.len());
        }
    }
}

#[test]
fn details_are_read_from_a_table_and_from_json_alike() {
    let details = |text: &str| {
        let options = Options {
            details: WantedDetails::All,
            ..Options::new(Default::default(), 10)
        };
        let file = PageFile::parse(text.as_bytes(), &options).unwrap();
        file.details()
            .map(|details| details.cloned())
            .collect::<Vec<_>>()
    };
    let first = Details {
        content: Some("Sunny; 21".into()),
        until: Some("1h".into()),
        ..Details::default()
    };
    let second = Details {
        file: Some("b.txt".into()),
        from: Some("2030-01-01T00:00:00Z".into()),
        ..Details::default()
    };
    let expected = [Some(first), Some(second), None];
    assert_eq!(
        details(
            "Name;Window;Content;File;From;Until\na;2;\"Sunny; 21\";;;1h\nb;2;;b.txt;2030-01-01T00:00:00Z;\nc;2;;;;"
        ),
        expected
    );
    assert_eq!(
        details(
            r#"[{"name": "a", "window": 2, "content": "Sunny; 21", "until": "1h"},
            {"name": "b", "window": 2, "file": "b.txt", "from": "2030-01-01T00:00:00Z"},
            {"name": "c", "window": 2, "until": null}]"#
        ),
        expected
    );
    assert!(
        read(b"name,window,until\na,2,whenever").is_ok(),
        "other commands ignore these columns"
    );
}
