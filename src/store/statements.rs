//! Builds the SQL statements of a commit, in syntax that both databases accept.

use std::collections::BTreeMap;

use super::audit_entry::AuditEntry;
use super::interface::PIECES_PER_SWEEP;
use super::records::{Changes, Head, PageRow, UploadChanges};
use super::rows::{SqlValue, integer, optional, signed};
use crate::file::{File, Strand};
use crate::page::{Milestones, Page};
use crate::schedule::{PageId, Zone};

/// How many new pages one INSERT holds, for as long as that many are left. The rest go in small
/// batches.
const LARGE_BATCH_ROWS: usize = 1_024;
/// The most rows in any statement other than a large batch of new pages. New pages, audit entries
/// and samples use any length up to this, and other rows only powers of two.
const SMALL_BATCH_ROWS: usize = 128;
/// The size of each connection's cache of prepared statements. Each batch length has its own SQL
/// text, and the cache has room for every length in use.
pub const CACHED_STATEMENTS: usize = 4 * SMALL_BATCH_ROWS;

/// A SQL statement with the values to bind to it. Each `?` in the text stands for one value. The
/// text is built from constants alone, never from input.
pub struct Statement<'a> {
    pub text: String,
    pub values: Vec<SqlValue<'a>>,
}

impl<'a> Statement<'a> {
    pub fn new(text: &str, values: impl Into<Vec<SqlValue<'a>>>) -> Self {
        Self {
            text: text.into(),
            values: values.into(),
        }
    }

    /// Builds `INSERT INTO {into} VALUES ... {then}`, with one row for every `width` values.
    pub fn insert(into: &str, width: usize, values: Vec<SqlValue<'a>>, then: &str) -> Self {
        Self::with_rows(&format!("INSERT INTO {into}"), width, values, then)
    }

    /// Builds `{before} VALUES ... {after}`, with one row for every `width` values.
    fn with_rows(before: &str, width: usize, values: Vec<SqlValue<'a>>, after: &str) -> Self {
        Self::with_row(
            before,
            &format!("({})", vec!["?"; width].join(",")),
            values,
            after,
        )
    }

    /// Builds `{before} VALUES ... {after}`, with as many copies of `row` as the values fill.
    fn with_row(before: &str, row: &str, values: Vec<SqlValue<'a>>, after: &str) -> Self {
        let width = row.matches('?').count();
        let rows = vec![row; values.len() / width].join(",");
        Self {
            text: format!("{before} VALUES {rows} {after}"),
            values,
        }
    }

    /// Returns `true` if the statement binds so many values that no other should follow it in the
    /// same round trip.
    pub fn is_long(&self) -> bool {
        self.values.len() >= LARGE_BATCH_ROWS
    }
}

/// Returns the statements that write `changes`, in the order in which they must run.
pub fn for_changes(changes: &Changes) -> impl Iterator<Item = Statement<'_>> + Send {
    let (long, short) = changes.added.as_chunks::<LARGE_BATCH_ROWS>();
    let added = long
        .iter()
        .map(<[_; LARGE_BATCH_ROWS]>::as_slice)
        .chain(short.chunks(SMALL_BATCH_ROWS))
        .map(insert_pages);
    let updated =
        in_batches(last_per_page(&changes.updated, |(page, _)| page.id)).map(update_pages);
    let inherited = in_batches(changes.inherited_contents.iter().collect()).map(|pairs| {
        let values = pairs
            .iter()
            .flat_map(|(successor, page)| [integer(successor.0), integer(page.0)]);
        let select = "INSERT INTO contents SELECT pairs.column1, version, media_type, bytes FROM (";
        Statement::with_rows(
            select,
            2,
            values.collect(),
            ") AS pairs JOIN contents ON page = pairs.column2",
        )
    });
    let contents =
        in_batches(last_per_page(&changes.contents, |(page, _)| *page)).map(|contents| {
            let values = contents.into_iter().flat_map(|(page, content)| {
                [
                    integer(page.0),
                    integer(content.version),
                    SqlValue::Text(Some(&content.media_type)),
                    SqlValue::Bytes(&content.bytes),
                ]
            });
            let replace = "ON CONFLICT (page) DO UPDATE SET version = excluded.version, \
            media_type = excluded.media_type, bytes = excluded.bytes";
            Statement::insert("contents", 4, values.collect(), replace)
        });
    let samples = changes.samples.chunks(SMALL_BATCH_ROWS).map(|samples| {
        let values = samples.iter().flat_map(|sample| {
            [
                signed(sample.at_s),
                integer(sample.pages),
                integer(sample.channels),
                integer(sample.min_channels),
                SqlValue::Real(sample.load),
            ]
        });
        Statement::insert("samples", 5, values.collect(), "ON CONFLICT DO NOTHING")
    });
    let thinning = changes.thin_samples_before_s.map(|before_s| {
        let text =
            "DELETE FROM samples WHERE at_s < ? AND at_s NOT IN (SELECT max(at_s) FROM samples GROUP BY at_s / 3600)";
        Statement::new(text, [signed(before_s)])
    });
    let branches = changes.branches.iter().map(|branch| {
        let values = vec![integer(branch.first_revision), integer(branch.name)];
        Statement::insert("pasts", values.len(), values, "")
    });
    let anchor = changes.anchor.as_ref().map(|anchor| {
        let values = vec![
            signed(1),
            SqlValue::Text(Some(&anchor.boot)),
            signed(anchor.offset_us),
        ];
        let replace =
            "ON CONFLICT (id) DO UPDATE SET boot = excluded.boot, offset_us = excluded.offset_us";
        Statement::insert("clock_anchor", values.len(), values, replace)
    });
    let files = changes.added.iter().filter_map(|row| {
        let file = row.page.life.file.as_deref()?;
        (file.first_page == row.page.id).then_some(file)
    });
    let files = in_batches(files.collect()).map(|files| {
        let values = files.into_iter().flat_map(file_values).collect();
        Statement::insert("files", FILE_COLUMNS, values, "")
    });
    let forgotten = in_batches(changes.forgotten.clone()).flat_map(|ids| {
        [
            "contents WHERE page",
            "files WHERE first_page",
            "pages WHERE id",
        ]
        .map(|rows| {
            let values = ids.iter().map(|id| integer(id.0)).collect();
            Statement::with_rows(&format!("DELETE FROM {rows} IN ("), 1, values, ")")
        })
    });
    added
        .chain(files)
        .chain(for_uploads(&changes.uploads))
        .chain(updated)
        .chain(branches)
        .chain(anchor)
        .chain(inherited)
        .chain(contents)
        .chain(forgotten)
        .chain(for_audit(changes))
        .chain(samples)
        .chain(thinning)
}

/// The number of columns in table `audit`.
pub const AUDIT_COLUMNS: usize = 11;

/// Returns an entry's values in the column order of table `audit`.
pub fn audit_values(entry: &AuditEntry) -> [SqlValue<'_>; AUDIT_COLUMNS] {
    let summary = &entry.summary;
    [
        integer(entry.revision),
        signed(entry.at_us),
        SqlValue::Text(Some(&entry.by.name)),
        SqlValue::Text(Some(&entry.action)),
        integer(summary.added),
        integer(summary.replaced),
        integer(summary.updated),
        integer(summary.retired),
        // No name or path has a control character.
        SqlValue::OwnedText(summary.names.join("\n")),
        integer(entry.first_page.0),
        integer(entry.last_page.0),
    ]
}

/// Returns the statements that add entries to the audit log, and delete old ones.
fn for_audit(changes: &Changes) -> impl Iterator<Item = Statement<'_>> + Send {
    let entries = changes.audit.chunks(SMALL_BATCH_ROWS).map(|entries| {
        let rows = entries.iter().map(audit_values);
        if entries.iter().any(|entry| entry.action != "register") {
            return Statement::insert("audit", AUDIT_COLUMNS, rows.flatten().collect(), "");
        }
        // Binding is most of an entry's cost, and all registrations agree in four columns.
        let values = rows.flat_map(
            |[revision, at, by, _, added, _, _, _, names, first, last]| {
                [revision, at, by, added, names, first, last]
            },
        );
        let row = "(?,?,?,'register',?,0,0,0,?,?,?)";
        Statement::with_row("INSERT INTO audit", row, values.collect(), "")
    });
    let masks = changes.audit.iter().flat_map(|entry| {
        let blocks = entry.summary.older_pages.iter();
        blocks.map(|(block, mask)| [*block, entry.revision, *mask])
    });
    let masks = in_batches(masks.collect()).map(|rows| {
        let values = rows.into_iter().flatten().map(integer).collect();
        Statement::insert("audit_pages", 3, values, "")
    });
    let pruning = changes.prune_audit_through.into_iter().flat_map(|through| {
        ["audit", "audit_pages"].map(|table| {
            let text = format!("DELETE FROM {table} WHERE revision <= ?");
            Statement::new(&text, [integer(through)])
        })
    });
    entries.chain(masks).chain(pruning)
}

/// The number of columns in table `files`.
const FILE_COLUMNS: usize = 23;

/// Returns a file's values in the column order of table `files`.
fn file_values(file: &File) -> [SqlValue<'_>; FILE_COLUMNS] {
    let strand = |Strand { window, leaf }: &Strand| {
        format!("{window}:{}:{}:{}", leaf.channel, leaf.period, leaf.offset)
    };
    let strands: Vec<String> = file.strands.iter().map(strand).collect();
    let packed = file.packed.as_ref();
    [
        integer(file.first_page.0),
        integer(file.id),
        SqlValue::Text(Some(file.path.as_str())),
        integer(file.version),
        integer(file.object),
        SqlValue::Text(Some(&file.media_type)),
        integer(file.window.get()),
        integer(file.coding.size),
        integer(file.coding.part_size),
        integer(file.coding.loss.millionths()),
        integer(file.coding.parts),
        integer(file.coding.fdt_parts),
        SqlValue::Text(Some(&file.sums.sha256)),
        SqlValue::Text(Some(&file.sums.md5)),
        integer(file.upload),
        integer(file.first_slot.0),
        SqlValue::OwnedText(strands.join(" ")),
        integer(file.coding.fdt_symbols),
        integer(file.traits.wants_gzip),
        SqlValue::Integer(Some(file.traits.modified_s.map_or(-1, u64::cast_signed))),
        integer(file.traits.is_executable),
        integer(packed.map_or(0, |packed| packed.original_size)),
        SqlValue::Text(Some(packed.map_or("", |packed| &packed.sha256))),
    ]
}

/// Returns the statements that store new pieces, set when uploads expire, delete swept pieces, and
/// change reservations.
fn for_uploads(uploads: &UploadChanges) -> impl Iterator<Item = Statement<'_>> + Send {
    let pieces = in_batches(uploads.pieces.iter().collect()).map(|pieces| {
        let values = pieces.into_iter().flat_map(|piece| {
            [
                integer(piece.upload),
                integer(piece.number),
                SqlValue::Bytes(&piece.bytes),
            ]
        });
        Statement::insert("pieces", 3, values.collect(), "")
    });
    let kept = uploads
        .kept_until_us
        .iter()
        .map(|&(upload, until_us)| match until_us {
            Some(until_us) => {
                let renew =
                    "ON CONFLICT (upload) DO UPDATE SET kept_until_us = excluded.kept_until_us";
                Statement::insert(
                    "loose_uploads",
                    2,
                    vec![integer(upload), integer(until_us)],
                    renew,
                )
            }
            None => Statement::new(
                "DELETE FROM loose_uploads WHERE upload = ?",
                [integer(upload)],
            ),
        });
    let sweeps = uploads.swept.iter().flat_map(|&upload| {
        let pieces = format!("DELETE FROM pieces WHERE upload IN (SELECT upload FROM loose_uploads WHERE upload = ?) \
            AND number IN (SELECT number FROM pieces WHERE upload = ? ORDER BY number DESC LIMIT {PIECES_PER_SWEEP})");
        let last = "DELETE FROM loose_uploads WHERE upload = ? AND NOT EXISTS (SELECT 1 FROM pieces WHERE upload = ?)";
        [&pieces, last].map(|text| Statement::new(text, [integer(upload), integer(upload)]))
    });
    let reservations = uploads.reservations.iter().map(|(upload, reservation)| {
        let Some(reservation) = reservation else {
            return Statement::new(
                "DELETE FROM reservations WHERE upload = ?",
                [integer(*upload)],
            );
        };
        let values = vec![
            integer(*upload),
            SqlValue::Text(Some(reservation.path.as_str())),
            integer(reservation.bytes),
            integer(reservation.until_us),
        ];
        let renew =
            "ON CONFLICT (upload) DO UPDATE SET size = excluded.size, until_us = excluded.until_us";
        Statement::insert("reservations", values.len(), values, renew)
    });
    pieces.chain(kept).chain(sweeps).chain(reservations)
}

/// The number of columns in table `lacecast`, which holds the head.
pub const HEAD_COLUMNS: usize = 18;

/// Returns the head's values in the column order of table `lacecast`.
pub fn head_values(head: &Head) -> [SqlValue<'_>; HEAD_COLUMNS] {
    [
        signed(1),
        signed(head.epoch_us),
        integer(head.slot_duration.micros()),
        SqlValue::Text(Some(&head.policy)),
        integer(head.revision),
        integer(head.last_page.0),
        integer(head.channels),
        SqlValue::Boolean(head.any_retired),
        integer(head.final_mark.0),
        integer(head.clock_us),
        integer(head.digest),
        integer(head.part_size),
        integer(head.max_channels.unwrap_or(0)),
        integer(head.forgotten.pages),
        integer(head.forgotten.slot.0),
        integer(head.broadcast.unwrap_or(0)),
        integer(head.is_off_policy),
        integer(head.any_transmitter),
    ]
}

/// Returns the statement that inserts or updates the head. An update leaves the epoch, the slot
/// duration and the part size as they are.
pub fn for_head(head: &Head) -> Statement<'_> {
    let values = head_values(head);
    let replace = "ON CONFLICT (id) DO UPDATE SET policy = excluded.policy, revision = excluded.revision, \
        last_page = excluded.last_page, channels = excluded.channels, any_retired = excluded.any_retired, \
        final_mark = excluded.final_mark, clock_us = excluded.clock_us, digest = excluded.digest, \
        max_channels = excluded.max_channels, forgotten_pages = excluded.forgotten_pages, \
        forgotten_slot = excluded.forgotten_slot, broadcast = excluded.broadcast, \
        off_policy = excluded.off_policy, any_transmitter = excluded.any_transmitter";
    Statement::insert("lacecast", values.len(), values.into(), replace)
}

/// Keeps only the last item for each page, in id order, because one statement cannot change a row
/// twice.
fn last_per_page<T>(items: &[T], page: impl Fn(&T) -> PageId) -> Vec<&T> {
    let mut last = BTreeMap::new();
    for item in items {
        last.insert(page(item), item);
    }
    last.into_values().collect()
}

/// Splits `items` into batches whose lengths are powers of two up to [`SMALL_BATCH_ROWS`], so that
/// few distinct statements are prepared.
fn in_batches<T>(items: Vec<T>) -> impl Iterator<Item = Vec<T>> {
    let mut items = items.into_iter();
    std::iter::from_fn(move || {
        let length = 1 << items.len().min(SMALL_BATCH_ROWS).checked_ilog2()?;
        Some(items.by_ref().take(length).collect())
    })
}

/// The columns of table `pages` that an update can set, besides `first_slot`. A page registered
/// with only a name and a window has their defaults.
const CHANGEABLE_COLUMNS: [&str; 9] = [
    "end_slot",
    "keeps_leaf",
    "from_slot",
    "replaces",
    "replaced_by",
    "metadata",
    "content_version",
    "content_size",
    "changed",
];

/// Returns a page's values for [`CHANGEABLE_COLUMNS`]. `changed` is the revision that last updated
/// it.
fn changeable_values(page: &Page, changed: Option<u64>) -> [SqlValue<'_>; 9] {
    let life = &page.life;
    [
        optional(life.end_slot.map(|slot| slot.0)),
        optional(life.keeps_leaf.then_some(1)),
        optional(life.from.map(|slot| slot.0)),
        optional(life.replaces.map(|id| id.0)),
        optional(life.replaced_by.map(|id| id.0)),
        SqlValue::Text(page.metadata.as_ref().map(|metadata| metadata.json().get())),
        integer(page.content.version()),
        integer(page.content.size()),
        optional(changed),
    ]
}

/// The columns of table `pages` that have a value for every page, and no default.
pub const BASE_COLUMNS: [&str; 9] = [
    "id",
    "name",
    "window_slots",
    "channel",
    "period_slots",
    "offset_slots",
    "splits",
    "general",
    "first_slot",
];

/// Returns a page's values for [`BASE_COLUMNS`].
pub fn base_values(row: &PageRow) -> [SqlValue<'_>; 9] {
    let page = &row.page;
    [
        integer(page.id.0),
        SqlValue::Text(Some(page.name.as_str())),
        integer(page.window.get()),
        integer(page.leaf.channel.0),
        integer(page.leaf.period.get()),
        integer(page.leaf.offset),
        SqlValue::Text(Some(&row.splits)),
        SqlValue::Boolean(row.zone == Zone::General),
        integer(page.first_slot.0),
    ]
}

/// Returns `true` if each of the page's columns outside [`BASE_COLUMNS`] has its default value.
pub fn has_only_base_columns(row: &PageRow) -> bool {
    row.page.rules().is_none() && !needs_changeable_columns(row)
}

/// Returns `true` if the page is a strand, or one of its [`CHANGEABLE_COLUMNS`] is not the default.
fn needs_changeable_columns(PageRow { page, changed, .. }: &PageRow) -> bool {
    *page.life != Milestones::NONE.with_rules(page.rules())
        || page.metadata.is_some()
        || page.content.version() > 0
        || changed.is_some()
}

/// Builds one INSERT for new pages. Binding is most of its cost, so it leaves out each group of
/// columns that has its defaults in all the rows.
fn insert_pages(rows: &[PageRow]) -> Statement<'_> {
    let with_changeable = rows.iter().any(needs_changeable_columns);
    let with_rules = rows.iter().any(|row| !row.page.rules().is_none());
    let mut columns = BASE_COLUMNS.to_vec();
    if with_changeable {
        columns.extend(CHANGEABLE_COLUMNS);
        columns.push("file");
    }
    if with_rules {
        columns.extend(["min_period", "on_channel"]);
    }
    let mut values = Vec::with_capacity(columns.len() * rows.len());
    for row in rows {
        values.extend(base_values(row));
        if with_changeable {
            let file = row.page.life.file.as_ref();
            values.extend(changeable_values(&row.page, row.changed));
            values.push(optional(file.map(|file| file.first_page.0)));
        }
        if with_rules {
            let rules = row.page.rules();
            values.push(optional(rules.min_period.map(|least| least.get().into())));
            values.push(optional(rules.on_channel.map(|channel| channel.0.into())));
        }
    }
    Statement::insert(
        &format!("pages ({})", columns.join(", ")),
        columns.len(),
        values,
        "",
    )
}

/// Builds one UPDATE for changed pages, each given with the revision that changed it.
fn update_pages(pages: Vec<&(Page, u64)>) -> Statement<'_> {
    let mut update = String::from("UPDATE pages SET first_slot = given.column2");
    for (column, number) in CHANGEABLE_COLUMNS.iter().zip(3..) {
        update += &format!(", {column} = given.column{number}");
    }
    let mut values = Vec::new();
    for (page, revision) in pages {
        values.extend([integer(page.id.0), integer(page.first_slot.0)]);
        values.extend(changeable_values(page, Some(*revision)));
    }
    Statement::with_rows(
        &(update + " FROM ("),
        2 + CHANGEABLE_COLUMNS.len(),
        values,
        ") AS given WHERE id = given.column1",
    )
}
