use std::io::{Cursor, Write};

use rust_xlsxwriter::{Format, Workbook};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::*;

pub fn xlsx(sheets: &[(&str, Vec<Vec<&str>>)]) -> Vec<u8> {
    let mut workbook = Workbook::new();
    for (name, rows) in sheets {
        let sheet = workbook.add_worksheet().set_name(*name).unwrap();
        sheet.write_row_matrix(0, 0, rows.clone()).unwrap();
    }
    workbook.save_to_buffer().unwrap()
}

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

fn ods(rows: &str) -> Vec<u8> {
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

fn text_cell(text: &str) -> String {
    format!(
        r#"<table:table-cell office:value-type="string"><text:p>{text}</text:p></table:table-cell>"#
    )
}

fn ods_row(cells: String) -> String {
    format!("<table:table-row>{cells}</table:table-row>")
}

pub fn ods_of(rows: &[Vec<&str>]) -> Vec<u8> {
    ods(&rows
        .iter()
        .map(|row| ods_row(row.iter().copied().map(text_cell).collect()))
        .collect::<String>())
}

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
    let empty_rest = r#"<table:table-row table:number-rows-repeated="1048000"><table:table-cell table:number-columns-repeated="1024"/></table:table-row>"#;
    let rows = ods_row(text_cell("name") + &text_cell("every"))
        + &ods_row(text_cell("a") + time)
        + empty_rest;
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
    let repeated = |rows: u32, columns: u32, text: &str| {
        let cell = text_cell(text).replace(
            "-cell ",
            &format!(r#"-cell table:number-columns-repeated="{columns}" "#),
        );
        ods(&format!(
            r#"<table:table-row table:number-rows-repeated="{rows}">{cell}</table:table-row>"#
        ))
    };
    for bomb in [
        zipped(&[("xl/sharedStrings.xml", &vec![b' '; 65 << 20])]),
        repeated(5_000, 5_000, "2"),
        repeated(100_000, 1, &"x".repeat(9_000)),
    ] {
        assert!(bomb.len() < 1 << 20 && refusal(&bomb, "").contains("when it is unpacked"));
    }
    assert!(refusal(&zipped(&[("letter.txt", b"hello")]), "").contains("not a workbook"));
}
