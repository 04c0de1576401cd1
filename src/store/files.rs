//! Reads, copies and checks stored files: their records (table `files`) and their bytes (table
//! `pieces`).

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use sqlx::AssertSqlSafe;

use super::dialect::QueryRunner;
use super::interface::{MAX_IDS_PER_QUERY, Store};
use super::records::{Changes, PageRow, Piece, Reservation};
use super::rows::{integer, select_by_ids};
use crate::file::{
    Coding, FIRST_PACKED_PIECE, File, FileAttributes, FilePath, Packed, Strand, Sums,
};
use crate::schedule::{ChannelId, Leaf, PageId, Period, Slot, Window};
use crate::text::hex;
use crate::units::Loss;

/// Selects the record of each file version whose strands have no end.
const SELECT_ON_AIR: &str =
    "SELECT files.* FROM files JOIN pages ON pages.id = first_page WHERE end_slot IS NULL";
/// Selects the upload and the expiry time of each replaced or removed file version whose bytes are
/// still kept.
const SELECT_OLD_VERSIONS: &str =
    "SELECT upload, kept_until_us FROM loose_uploads WHERE upload IN (SELECT upload FROM files)";
/// Selects the fields of `LooseUpload` for the 1024 unused uploads that expire soonest.
pub const SELECT_LOOSE: &str = "SELECT upload, kept_until_us, \
    (SELECT coalesce(sum(length(bytes)), 0) FROM pieces WHERE upload = loose.upload), \
    (SELECT count(*) FROM files WHERE upload = loose.upload) \
    FROM (SELECT * FROM loose_uploads ORDER BY kept_until_us LIMIT 1024) AS loose ORDER BY kept_until_us";
pub const SELECT_PIECE: &str = "SELECT bytes FROM pieces WHERE upload = $1 AND number = $2";

/// Loads the file record of each strand among `rows`, and sets it on the page. Each row comes with
/// its file's `first_page`, or with `None` if it is no strand. Fails if that file does not list the
/// strand.
pub async fn attach_files<DB: QueryRunner>(
    connection: &mut DB::Connection,
    rows: Vec<(PageRow, Option<PageId>)>,
) -> Result<Vec<PageRow>> {
    let named: BTreeSet<PageId> = rows.iter().filter_map(|(_, file)| *file).collect();
    let named: Vec<u64> = named.into_iter().map(|id| id.0).collect();
    let mut files = HashMap::new();
    for some in named.chunks(MAX_IDS_PER_QUERY) {
        let (sql, ids) = select_by_ids("files", "first_page", some);
        let sql = AssertSqlSafe(sql);
        for file in DB::query(connection, sql, ids).all(read_file::<DB>).await? {
            files.insert(file.first_page, Arc::new(file));
        }
    }
    let mut attached = Vec::with_capacity(rows.len());
    for (mut row, named) in rows {
        if let Some(first_page) = named {
            let page = &mut row.page;
            let ours = Strand {
                window: page.window,
                leaf: page.leaf,
            };
            let lists_it = |file: &&Arc<File>| {
                file.pages()
                    .zip(&file.strands)
                    .any(|listed| listed == (page.id, &ours))
            };
            let file = files.get(&first_page).filter(lists_it);
            let file = file.with_context(|| {
                format!("page {} is damaged: no file has it as a strand", page.id)
            })?;
            page.life.file = Some(file.clone());
        }
        attached.push(row);
    }
    Ok(attached)
}

/// Decodes and validates a row of table `files`.
fn read_file<DB: QueryRunner>(row: &DB::Row) -> Result<File> {
    let read = || {
        let text = |column| DB::text(row, column).map(String::from);
        let coding = Coding {
            size: DB::number(row, 7)?,
            part_size: DB::number(row, 8)?,
            loss: Loss::from_millionths(DB::number(row, 9)?).context("its loss is out of range")?,
            parts: DB::number(row, 10)?,
            fdt_parts: DB::number(row, 11)?,
            fdt_symbols: DB::number_if_present(row, 17)?.unwrap_or(1),
        };
        ensure!(coding.is_sound(), "its size or its parts are out of range");
        anyhow::Ok(File {
            first_page: PageId(DB::number(row, 0)?),
            id: DB::number(row, 1)?,
            path: FilePath::new(&text(2)?).map_err(anyhow::Error::msg)?,
            version: DB::number(row, 3)?,
            object: DB::number(row, 4)?,
            media_type: text(5)?,
            window: Window::new(DB::number(row, 6)?).context("its window is 0")?,
            coding,
            sums: Sums {
                sha256: text(12)?,
                md5: text(13)?,
            },
            traits: FileAttributes {
                wants_gzip: DB::number_if_present(row, 18)? == Some(1),
                modified_s: DB::number_if_present::<i64>(row, 19)?
                    .and_then(|time| time.try_into().ok()),
                is_executable: DB::number_if_present(row, 20)? == Some(1),
            },
            packed: match DB::number_if_present(row, 21)? {
                None | Some(0) => None,
                Some(original_size) => Some(Packed {
                    original_size,
                    sha256: text(22)?,
                }),
            },
            upload: DB::number(row, 14)?,
            first_slot: Slot(DB::number(row, 15)?),
            strands: text(16)?
                .split(' ')
                .map(parse_strand)
                .collect::<Option<_>>()
                .context("its strands cannot be read")?,
        })
    };
    read().with_context(|| format!("file {:?} is damaged", DB::text(row, 2).unwrap_or_default()))
}

/// Parses a strand stored as `window:channel:period:offset`. `None` if the text is not valid.
fn parse_strand(text: &str) -> Option<Strand> {
    let mut numbers = text.split(':').map(|number| number.parse().ok());
    let mut next = || numbers.next().flatten();
    Some(Strand {
        window: Window::new(next()?)?,
        leaf: Leaf {
            channel: ChannelId(next()?),
            period: Period::new(next()?)?,
            offset: next()?,
        },
    })
}

/// Reads every reservation, with the id of its upload.
pub async fn read_reservations<DB: QueryRunner>(
    connection: &mut DB::Connection,
) -> Result<Vec<(u64, Reservation)>> {
    let read = |row: &DB::Row| {
        let reservation = Reservation {
            path: FilePath::new(DB::text(row, 1)?).map_err(anyhow::Error::msg)?,
            bytes: DB::number(row, 2)?,
            until_us: DB::number(row, 3)?,
        };
        Ok((DB::number(row, 0)?, reservation))
    };
    let rows = DB::query(connection, "SELECT * FROM reservations", []);
    rows.all(read).await
}

/// Reads one piece of an upload's bytes. `None` if there is no such piece.
async fn read_piece<DB: QueryRunner>(
    connection: &mut DB::Connection,
    upload: u64,
    number: u32,
) -> Result<Option<Vec<u8>>> {
    let found = DB::query(connection, SELECT_PIECE, [integer(upload), integer(number)]);
    found.one(|row| DB::bytes(row, 0)).await
}

fn missing_piece_message(file: &File, number: u32) -> String {
    let path = file.path.as_str();
    format!("file {path:?} is damaged: piece {number} of its bytes is missing")
}

/// Copies the bytes of the files that are on air, and of old versions, which may still be due in
/// final slots.
pub async fn export<DB: QueryRunner>(
    snapshot: &mut DB::Connection,
    target: &dyn Store,
) -> Result<()> {
    let on_air = DB::query(snapshot, SELECT_ON_AIR, []).all(read_file::<DB>);
    for file in on_air.await? {
        for stored in file.forms() {
            let end =
                export_upload::<DB>(snapshot, file.upload, stored.first_piece, target).await?;
            ensure!(
                end >= stored.pieces().end,
                missing_piece_message(&file, end)
            );
        }
    }
    let old = DB::query(snapshot, SELECT_OLD_VERSIONS, [])
        .all(|row| Ok((DB::number(row, 0)?, Some(DB::number(row, 1)?))))
        .await?;
    for (upload, _) in &old {
        for first_piece in [0, FIRST_PACKED_PIECE] {
            export_upload::<DB>(snapshot, *upload, first_piece, target).await?;
        }
    }
    let mut changes = Changes::default();
    changes.uploads.kept_until_us = old;
    target.write(&changes).await
}

/// Copies an upload's consecutive pieces to `target`, starting at `number`. Returns the first
/// number that has no piece.
async fn export_upload<DB: QueryRunner>(
    snapshot: &mut DB::Connection,
    upload: u64,
    mut number: u32,
    target: &dyn Store,
) -> Result<u32> {
    while let Some(bytes) = read_piece::<DB>(snapshot, upload, number).await? {
        let mut changes = Changes::default();
        changes.uploads.pieces.push(Piece {
            upload,
            number,
            bytes,
        });
        target.write(&changes).await?;
        number += 1;
    }
    Ok(number)
}

/// Verifies the stored bytes of each file on air against its SHA-256. Fails on a mismatch or a
/// missing piece.
pub async fn check<DB: QueryRunner>(snapshot: &mut DB::Connection) -> Result<()> {
    for file in DB::query(snapshot, SELECT_ON_AIR, [])
        .all(read_file::<DB>)
        .await?
    {
        for stored in file.forms() {
            let mut sha256 = Sha256::new();
            for number in stored.pieces() {
                let bytes = read_piece::<DB>(snapshot, file.upload, number).await?;
                sha256.update(bytes.with_context(|| missing_piece_message(&file, number))?);
            }
            ensure!(
                hex(&sha256.finalize()) == stored.sha256,
                "file {:?} is damaged: its bytes do not match its checksum",
                file.path.as_str()
            );
        }
    }
    Ok(())
}
