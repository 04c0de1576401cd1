//! Tests of page files that are `.xlsx` or `.ods` workbooks.

use std::io::{Cursor, Write};

use rust_xlsxwriter::{Format, Workbook};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::*;

/// Builds an `.xlsx` file from the name and the rows of text of each sheet.
pub fn xlsx(sheets: &[(&str, Vec<Vec<&str>>)]) -> Vec<u8> {
    let mut workbook = Workbook::new();
    for (name, rows) in sheets {
        let sheet = workbook.add_worksheet().set_name(*name).unwrap();
        sheet.write_row_matrix(0, 0, rows.clone()).unwrap();
    }
    workbook.save_to_buffer().unwrap()
}

/// Builds a ZIP archive from the name and the bytes of each entry.
fn zipped(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in entries {
        archive
            .start_file(
                *name,
                SimpleFileOptions::default().compression_level(Some(1)),
            )
            .unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// Builds an `.ods` file with one sheet, from the XML of its rows.
pub fn ods(rows: &str) -> Vec<u8> {
    let content = format!(
        r#"<office:document-content><office:body><office:spreadsheet><table:table table:name="a">{rows}</table:table></office:spreadsheet></office:body></office:document-content>"#
    );
    zipped(&[
        (
            "mimetype",
            b"application/vnd.oasis.opendocument.spreadsheet",
        ),
        ("META-INF/manifest.xml", b"<manifest:manifest/>"),
        ("content.xml", content.as_bytes()),
    ])
}

/// Builds an archive that holds only these parts of an `.xlsx` file, each given as a path and its
/// XML.
fn xlsx_with(parts: &[(&str, &str)]) -> Vec<u8> {
    zipped(&Vec::from_iter(
        parts.iter().map(|(name, text)| (*name, text.as_bytes())),
    ))
}

/// Returns the `.ods` XML of one empty row that is repeated `count` times.
fn empty_rows(count: u64) -> String {
    format!(
        r#"<table:table-row table:number-rows-repeated="{count}"><table:table-cell table:number-columns-repeated="1024"/></table:table-row>"#
    )
}

/// Returns the `.ods` XML of a cell that holds `text`.
pub fn text_cell(text: &str) -> String {
    format!(
        r#"<table:table-cell office:value-type="string"><text:p>{text}</text:p></table:table-cell>"#
    )
}

/// Wraps the `.ods` XML of some cells in a row.
pub fn ods_row(cells: String) -> String {
    format!("<table:table-row>{cells}</table:table-row>")
}

/// Builds an `.ods` file with one sheet, from rows of text.
pub fn ods_of(rows: &[Vec<&str>]) -> Vec<u8> {
    ods(&rows
        .iter()
        .map(|row| ods_row(row.iter().copied().map(text_cell).collect()))
        .collect::<String>())
}

/// Returns the error message for a page file that must be refused under the flags in `given`.
fn refusal(bytes: &[u8], given: &str) -> String {
    read_with(bytes, "10ms", &flags(given))
        .unwrap_err()
        .to_string()
}

#[test]
fn numbers_and_times_are_read_as_the_sheet_shows_them() {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write(0, 0, "Body CAN").unwrap();
    sheet
        .write_row(2, 1, ["Message", "Cycle time\n(s)"])
        .unwrap();
    let shown_as = |format| Format::new().set_num_format(format);
    let cells = [
        (0.3 - 0.1, "General"),
        (1.125, "0.0"),
        (1.5 / 24.0, "h:mm"),
        (1.5, "[h]:mm:ss"),
        (0.02 / 86_400.0, "mm:ss.000"),
    ];
    for ((value, format), row) in cells.into_iter().zip(3..) {
        sheet.write(row, 1, format!("p{row}")).unwrap();
        sheet
            .write_with_format(row, 2, value, &shown_as(format))
            .unwrap();
    }
    let (pages, _) = read_with(workbook.save_to_buffer().unwrap(), "10ms", &flags("")).unwrap();
    assert_eq!(
        pages.iter().map(|page| page.1).collect::<Vec<_>>(),
        [20, 112, 540_000, 12_960_000, 2]
    );

    let sheet = workbook.worksheet_from_index(0).unwrap();
    sheet
        .write(11, 1, "date")
        .unwrap()
        .write_with_format(11, 2, 46_000, &shown_as("yyyy-mm-dd"))
        .unwrap();
    sheet.write(1_048_575, 16_383, "far off").unwrap();
    let refusal = refusal(&workbook.save_to_buffer().unwrap(), "");
    assert!(
        refusal.contains("line 12: window \"2025-12-09") && refusal.contains("line 1048576"),
        "{refusal}"
    );

    let time = r#"<table:table-cell office:value-type="time" office:time-value="PT01H30M00S"/>"#;
    let rows = ods_row(text_cell("name") + &text_cell("every"))
        + &ods_row(text_cell("a") + time)
        + &empty_rows(1_048_000);
    assert_eq!(
        read_with(ods(&rows), "10ms", &flags("")).unwrap().0,
        [("a".into(), 540_000)]
    );
}

#[test]
fn the_sheet_is_the_one_with_windows_or_the_one_that_is_named() {
    let cover = ("Cover", vec![vec!["Made by", "us"]]);
    let body = (
        "Body",
        vec![
            vec!["Frame", "Period [ms]"],
            vec!["speed", "20"],
            vec!["doors", "100"],
        ],
    );
    let engine = ("Engine", vec![vec!["name", "window"], vec!["oil", "7"]]);
    assert_eq!(
        read_with(xlsx(&[cover.clone(), body.clone()]), "10ms", &flags(""))
            .unwrap()
            .0,
        speed_and_doors()
    );
    let several = xlsx(&[cover, engine, body]);
    assert!(
        refusal(&several, "")
            .contains(r#""Engine", "Body" all have windows; choose one with --sheet"#)
    );
    assert!(
        refusal(&several, "--sheet=Chassis")
            .contains(r#"the sheets are "Cover", "Engine", "Body""#)
    );
    for given in ["--sheet=body", "--sheet=3"] {
        assert_eq!(
            read_with(&several, "10ms", &flags(given)).unwrap().0,
            speed_and_doors()
        );
    }
}

#[test]
fn a_small_file_that_unpacks_to_a_huge_one_is_refused() {
    let repeated = |rows: u64, columns: u64, text: &str| {
        let cell = text_cell(text).replace(
            "-cell ",
            &format!(r#"-cell table:number-columns-repeated="{columns}" "#),
        );
        ods(&format!(
            r#"<table:table-row table:number-rows-repeated="{rows}">{cell}</table:table-row>"#
        ))
    };
    let long = "x".repeat(100_000);
    let long_font = format!(
        r#"<styleSheet><fonts><font><name val="{long}"/></font></fonts><cellXfs>{}</cellXfs></styleSheet>"#,
        r#"<xf fontId="0"/>"#.repeat(2_000)
    );
    let long_path = format!(r#"<Relationship Target="{long}"/>"#);
    for bomb in [
        zipped(&[("xl/sharedStrings.xml", &vec![b' '; 65 << 20])]),
        repeated(6_000, 6_000, "2"),
        repeated(100_000, 1, &"x".repeat(9_000)),
        repeated(1 << 32, 100, "2"),
        repeated(u64::MAX, u64::MAX, "2"),
        repeated(1, 1 << 32, "2"),
        repeated(1, 1, r#"<text:s text:c="4294967296"/>"#),
        ods(&(empty_rows(1 << 32) + &ods_row(text_cell("2")))),
        xlsx_with(&[("xl/styles.xml", &long_font)]),
        xlsx_with(&[("xl/styles.xml", &"<xf/>".repeat(300_000))]),
        xlsx_with(&[
            ("xl/workbook.xml", &"<sheet/>".repeat(1_000)),
            ("xl/_rels/workbook.xml.rels", &long_path),
        ]),
        xlsx_with(&[
            ("xl/workbook.xml", &"<sheet/>".repeat(50_000)),
            ("xl/sheet.xml", &long),
        ]),
    ] {
        assert!(bomb.len() < 1 << 20 && refusal(&bomb, "").contains("when it is unpacked"));
    }
    assert!(refusal(&zipped(&[("letter.txt", b"hello")]), "").contains("not a workbook"));
}

#[test]
fn empty_rows_drawings_and_far_cells_do_not_make_an_ods_file_large() {
    let text_box = "<draw:frame><draw:text-box><text:p>A note that is long enough to count, were it repeated for each of the empty rows.</text:p></draw:text-box></draw:frame>".repeat(3);
    let comment = "<office:annotation><text:p>Checked</text:p></office:annotation>";
    let gap = r#"<table:table-cell table:number-columns-repeated="16000"/>"#;
    let content = [
        ods_row(text_cell("name") + &text_cell("window")),
        ods_row(text_cell("a<text:s/>&amp; <text:span>b</text:span>") + &text_cell("2")),
        ods_row(
            format!("<table:table-cell>{comment}<text:p>c</text:p>{text_box}</table:table-cell>")
                + &text_cell("10"),
        ),
        empty_rows(1_048_573),
        format!(
            r#"</table:table><table:table table:name="b"><table:shapes>{text_box}</table:shapes>"#
        ),
        empty_rows(1_000_000),
        ods_row(gap.to_owned() + &text_cell("far off")),
    ];
    let (pages, _) = read_with(ods(&content.concat()), "10ms", &flags("")).unwrap();
    assert_eq!(pages, [("a & b".into(), 2), ("c".into(), 10)]);
}

#[test]
fn a_number_has_the_unit_that_its_format_shows() {
    for (value, code, shown, window) in [
        (500.0, r#"0 "ms""#, "500 ms", 50),
        (500.0, r"0\ \m\s", "500ms", 50),
        (1_500.0, r#"#,##0" ms"_);[Red]\-0"#, "1.500 ms", 150),
        (1.26, r#""every "0.0" s""#, "every 1,3 s", 126),
        (20.0, r#"General" Hz""#, "20 Hz", 5),
        (1_500.0, r#"[=0]"none";0.0," s""#, "1.5 s", 150),
        (500.0, r#"0" turns""#, "500 turns", 500),
    ] {
        let mut workbook = Workbook::new();
        let sheet = workbook.add_worksheet();
        sheet.write(0, 0, "window").unwrap();
        let format = Format::new().set_num_format(code);
        sheet.write_with_format(1, 0, value, &format).unwrap();
        let cell = format!(
            r#"<table:table-cell office:value-type="float" office:value="{value}"><text:p>{shown}</text:p></table:table-cell>"#
        );
        let rows = ods_row(text_cell("window")) + &ods_row(cell);
        for bytes in [workbook.save_to_buffer().unwrap(), ods(&rows)] {
            let (pages, _) = read_with(bytes, "10ms", &flags("")).unwrap();
            assert_eq!(pages, [("page-1".into(), window)], "{code}");
        }
    }
}

#[test]
fn a_merged_cell_counts_in_each_of_its_rows() {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    for (top, left, bottom, right, text) in [
        (0, 0, 0, 2, "Cycle time"),
        (1, 0, 2, 0, "Message"),
        (1, 1, 2, 1, "Cycle time"),
        (3, 0, 4, 0, "a"),
        (3, 1, 5, 1, "20ms"),
        (6, 0, 100, 0, "c"),
    ] {
        sheet
            .merge_range(top, left, bottom, right, text, &Format::new())
            .unwrap();
    }
    sheet
        .write_column(1, 2, ["Signal", "bit", "x", "y"])
        .unwrap();
    sheet.write(5, 0, "b").unwrap().write(6, 1, "1s").unwrap();

    let tall = |text, rows: u32| {
        text_cell(text).replace(
            "-cell ",
            &format!(r#"-cell table:number-rows-spanned="{rows}" "#),
        )
    };
    let covered = "<table:covered-table-cell/>";
    let rows = [
        text_cell("Message") + &text_cell("Cycle time") + &text_cell("Signal"),
        tall("a", 2) + &tall("20ms", 3),
        covered.repeat(2) + &text_cell("y"),
        text_cell("b") + covered,
        text_cell("c") + &text_cell("1s"),
    ];
    for bytes in [
        workbook.save_to_buffer().unwrap(),
        ods(&rows.map(ods_row).concat()),
    ] {
        for given in ["", "--skip-aperiodic"] {
            let (pages, _) = read_with(&bytes, "10ms", &flags(given)).unwrap();
            assert_eq!(pages, [("a".into(), 2), ("b".into(), 2), ("c".into(), 100)]);
        }
    }
}
