//! What a commit says in SQL, in words that both databases understand.

use super::records::{Changes, Head, PageRow};
use super::rows::{Value, integer, signed};
use crate::page::Page;
use crate::schedule::Zone;

/// Each text of a statement is prepared once and cached. So rows go in as many as `LONG` at a
/// time, or else no more than `SHORT`, and the cache has room for every such length.
const LONG: usize = 1_024;
const SHORT: usize = 128;
pub const CACHED_STATEMENTS: usize = 2 * SHORT;

/// Each `?` of the text, which is made of constants alone, stands for one of the values.
pub struct Statement<'a> {
    pub text: String,
    pub values: Vec<Value<'a>>,
}

impl<'a> Statement<'a> {
    pub fn new(text: &str, values: impl Into<Vec<Value<'a>>>) -> Self {
        Self {
            text: text.into(),
            values: values.into(),
        }
    }

    fn insert(into: &str, width: usize, values: Vec<Value<'a>>, then: &str) -> Self {
        let row = format!("({})", vec!["?"; width].join(","));
        Self {
            text: format!(
                "INSERT INTO {into} VALUES {} {then}",
                vec![row.as_str(); values.len() / width].join(",")
            ),
            values,
        }
    }

    pub fn is_long(&self) -> bool {
        self.values.len() >= LONG
    }
}

pub fn of_changes(changes: &Changes) -> impl Iterator<Item = Statement<'_>> + Send {
    let (long, short) = changes.added.as_chunks::<LONG>();
    let added = long
        .iter()
        .map(<[_; LONG]>::as_slice)
        .chain(short.chunks(SHORT))
        .map(insert_pages);
    let updated = changes.updated.iter().map(|(page, revision)| {
        let values = [
            end_slot(page),
            integer(page.content_version),
            integer(*revision),
            integer(page.id.0),
        ];
        Statement::new(
            "UPDATE pages SET end_slot = ?, content_version = ?, changed = ? WHERE id = ?",
            values,
        )
    });
    let contents = changes.contents.iter().map(|(page, content)| {
        let values = [integer(page.0), integer(content.version), Value::Text(Some(&content.media_type)), Value::Bytes(&content.bytes)];
        let replace = "ON CONFLICT (page) DO UPDATE SET version = excluded.version, media_type = excluded.media_type, bytes = excluded.bytes";
        Statement::insert("contents", values.len(), values.into(), replace)
    });
    let samples = changes.samples.chunks(SHORT).map(|samples| {
        let values = samples.iter().flat_map(|sample| {
            [
                signed(sample.at_s),
                integer(sample.pages),
                integer(sample.channels),
                integer(sample.min_channels),
                Value::Real(sample.load),
            ]
        });
        Statement::insert("samples", 5, values.collect(), "ON CONFLICT DO NOTHING")
    });
    let thinning = changes.thin_samples_before_s.map(|before_s| {
        let text =
            "DELETE FROM samples WHERE at_s < ? AND at_s NOT IN (SELECT max(at_s) FROM samples GROUP BY at_s / 3600)";
        Statement::new(text, [signed(before_s)])
    });
    let pasts = changes.pasts.iter().map(|past| {
        let values = vec![integer(past.first_revision), integer(past.name)];
        Statement::insert("pasts", values.len(), values, "")
    });
    let anchor = changes.anchor.as_ref().map(|anchor| {
        let values = vec![
            signed(1),
            Value::Text(Some(&anchor.boot)),
            signed(anchor.offset_us),
        ];
        let replace =
            "ON CONFLICT (id) DO UPDATE SET boot = excluded.boot, offset_us = excluded.offset_us";
        Statement::insert("clock_anchor", values.len(), values, replace)
    });
    added
        .chain(updated)
        .chain(pasts)
        .chain(anchor)
        .chain(contents)
        .chain(samples)
        .chain(thinning)
}

pub fn of_head(head: &Head) -> Statement<'_> {
    let values = [
        signed(1),
        signed(head.epoch_us),
        integer(head.slot_duration.micros()),
        Value::Text(Some(&head.policy)),
        integer(head.revision),
        integer(head.last_page.0),
        integer(head.channels),
        Value::Boolean(head.any_retired),
        integer(head.final_mark.0),
        integer(head.clock_us),
        integer(head.digest),
    ];
    let replace = "ON CONFLICT (id) DO UPDATE SET policy = excluded.policy, revision = excluded.revision, \
        last_page = excluded.last_page, channels = excluded.channels, any_retired = excluded.any_retired, \
        final_mark = excluded.final_mark, clock_us = excluded.clock_us, digest = excluded.digest";
    Statement::insert("lacecast", values.len(), values.into(), replace)
}

/// Binding is most of an insert's cost, so the last four columns are left to their defaults if they can be.
fn insert_pages(rows: &[PageRow]) -> Statement<'_> {
    let plain = rows.iter().all(|row| {
        row.page.is_live() && row.page.metadata.is_none() && row.page.content_version == 0
    });
    let (width, rest) = if plain {
        (9, "")
    } else {
        (13, ", end_slot, metadata, content_version, changed")
    };
    let mut values = Vec::with_capacity(width * rows.len());
    for PageRow {
        page,
        zone,
        splits,
        changed,
    } in rows
    {
        values.extend([
            integer(page.id.0),
            Value::Text(Some(page.name.as_str())),
            integer(page.window.get()),
            integer(page.leaf.channel.0),
            integer(page.leaf.period.get()),
            integer(page.leaf.offset),
            Value::Text(Some(splits)),
            Value::Boolean(*zone == Zone::General),
            integer(page.first_slot.0),
        ]);
        if !plain {
            values.extend([
                end_slot(page),
                Value::Text(page.metadata.as_ref().map(|metadata| metadata.json().get())),
                integer(page.content_version),
                Value::Integer(changed.map(u64::cast_signed)),
            ]);
        }
    }
    let into = format!(
        "pages (id, name, window_slots, channel, period_slots, offset_slots, splits, general, first_slot{rest})"
    );
    Statement::insert(&into, width, values, "")
}

fn end_slot<'a>(page: &Page) -> Value<'a> {
    Value::Integer(page.end_slot.map(|slot| slot.0.cast_signed()))
}
