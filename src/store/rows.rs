//! Binds values to SQL statements, and decodes rows into records. Decoding validates each row,
//! because a database can be damaged or edited by hand.

use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::value::RawValue;
use sqlx::{ColumnIndex, Database, Decode, Encode, Row, Type};

use super::interface::MAX_IDS_PER_QUERY;
use super::records::{Forgotten, Head, PageRow, UsageSample};
use crate::limits;
use crate::page::{Content, ContentStamp, Metadata, Milestones, Name, Page};
use crate::schedule::{ChannelId, Leaf, PageId, Period, Rules, Slot, Window, Zone};
use crate::units::SlotDuration;

/// Returns SQL that selects all pages that match `condition` as a single text value, for
/// [`RowCodec::pages`] to decode.
///
/// One row for many pages is faster, because sqlx takes longer to deliver a row than the forest
/// takes to insert its page. Fields and pages are separated by control characters that neither a
/// name nor JSON can hold.
pub fn select_pages(schema_version: usize, condition: &str) -> String {
    let pages = match schema_version {
        1 => {
            "(SELECT *, 0 AS keeps_leaf, CAST(NULL AS BIGINT) AS from_slot, 0 AS replaces, 0 AS replaced_by, 0 AS file FROM pages) AS pages"
        }
        _ => "pages",
    };
    let rules_and_size = match schema_version {
        ..4 => "0, 0, coalesce((SELECT length(bytes) FROM contents WHERE page = id), 0)",
        _ => "coalesce(min_period, 0), coalesce(on_channel, 0), content_size",
    };
    format!(
        "SELECT coalesce(string_agg(concat_ws('\x1f', id, window_slots, channel, period_slots, offset_slots, splits, \
         CAST(general AS INTEGER), first_slot, coalesce(CAST(end_slot AS TEXT), ''), coalesce(keeps_leaf, 0), \
         coalesce(CAST(from_slot AS TEXT), ''), coalesce(replaces, 0), coalesce(replaced_by, 0), coalesce(file, 0), content_version, \
         coalesce(changed, 0), {rules_and_size}, name, metadata), '\x1e'), '') FROM {pages} WHERE {condition}"
    )
}

/// Returns the SQL and the values that select the rows whose `column` is one of up to
/// [`MAX_IDS_PER_QUERY`] ids. The list is padded with 0, which is no row's id, so the text is
/// always the same and is prepared once.
pub fn select_by_ids(table: &str, column: &str, ids: &[u64]) -> (String, Vec<SqlValue<'static>>) {
    let placeholders: Vec<_> = (1..=MAX_IDS_PER_QUERY)
        .map(|number| format!("${number}"))
        .collect();
    let mut values: Vec<_> = ids.iter().map(|id| integer(*id)).collect();
    values.resize_with(MAX_IDS_PER_QUERY, || signed(0));
    let sql = format!(
        "SELECT * FROM {table} WHERE {column} IN ({})",
        placeholders.join(",")
    );
    (sql, values)
}

/// A value that both databases can bind.
pub enum SqlValue<'a> {
    Integer(Option<i64>),
    Text(Option<&'a str>),
    OwnedText(String),
    Boolean(bool),
    Real(f64),
    Bytes(&'a [u8]),
}

/// Converts an unsigned number to a SQL integer. A number from 2^63 on, which only a digest
/// reaches, is stored as negative.
pub fn integer<'a>(number: impl Into<u64>) -> SqlValue<'a> {
    SqlValue::Integer(Some(number.into().cast_signed()))
}

/// Converts an optional unsigned number to a SQL integer, or to NULL for `None`.
pub fn optional<'a>(number: Option<u64>) -> SqlValue<'a> {
    SqlValue::Integer(number.map(u64::cast_signed))
}

/// Converts a signed number to a SQL integer.
pub fn signed<'a>(number: i64) -> SqlValue<'a> {
    SqlValue::Integer(Some(number))
}

/// Binds values and decodes rows on either database. Its blanket implementation gathers sqlx's
/// bounds on each column type, so that no other generic code has to state them.
pub trait RowCodec: Database {
    /// Appends `values` to a statement's arguments.
    fn bind<'a>(
        arguments: &mut Self::Arguments,
        values: impl IntoIterator<Item = SqlValue<'a>>,
    ) -> Result<()>;
    /// Reads an integer column. Fails if the value does not fit in `T`.
    fn number<T: TryFrom<i64>>(row: &Self::Row, column: usize) -> Result<T>;
    fn text(row: &Self::Row, column: usize) -> Result<&str>;
    fn bytes(row: &Self::Row, column: usize) -> Result<Vec<u8>>;
    /// Decodes and validates the row of table `lacecast`.
    fn head(row: &Self::Row) -> Result<Head>;

    /// Reads an integer column that a later migration added. `None` if the row lacks it, as in an
    /// older database that was opened only for reading.
    fn number_if_present<T: TryFrom<i64>>(row: &Self::Row, column: usize) -> Result<Option<T>> {
        (column < row.len())
            .then(|| Self::number(row, column))
            .transpose()
    }

    /// Decodes a row of table `contents` into a page's id and its content.
    fn content(row: &Self::Row) -> Result<(PageId, Content)>;
    /// Decodes a row of table `samples`.
    fn sample(row: &Self::Row) -> Result<UsageSample>;

    /// Decodes the row that [`select_pages`] selects into pages, sorted by id. A strand is paired
    /// with its file's `first_page`, and any other page with `None`.
    fn pages(row: &Self::Row) -> Result<Vec<(PageRow, Option<PageId>)>> {
        let read = |text: &str| {
            parse_page(text).with_context(|| {
                format!(
                    "page {} is damaged",
                    text.split('\x1f').next().unwrap_or_default()
                )
            })
        };
        let mut pages = Self::text(row, 0)?
            .split_terminator('\x1e')
            .map(read)
            .collect::<Result<Vec<_>>>()?;
        pages.sort_unstable_by_key(|(row, _)| row.page.id);
        Ok(pages)
    }
}

impl<DB: Database> RowCodec for DB
where
    usize: ColumnIndex<DB::Row>,
    for<'a> i64: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> f64: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> bool: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> &'a str: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> &'a [u8]: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> String: Type<DB> + Encode<'a, DB>,
    for<'a> Option<i64>: Encode<'a, DB>,
    for<'a> Option<&'a str>: Encode<'a, DB>,
{
    fn bind<'a>(
        arguments: &mut DB::Arguments,
        values: impl IntoIterator<Item = SqlValue<'a>>,
    ) -> Result<()> {
        use sqlx::Arguments;
        for value in values {
            let bound = match value {
                SqlValue::Integer(number) => arguments.add(number),
                SqlValue::Text(text) => arguments.add(text),
                SqlValue::OwnedText(text) => arguments.add(text),
                SqlValue::Boolean(flag) => arguments.add(flag),
                SqlValue::Real(number) => arguments.add(number),
                SqlValue::Bytes(bytes) => arguments.add(bytes),
            };
            bound.map_err(|error| anyhow!(error))?;
        }
        Ok(())
    }

    fn number<T: TryFrom<i64>>(row: &DB::Row, column: usize) -> Result<T> {
        use sqlx::Column;
        let number: i64 = row.try_get(column)?;
        number.try_into().map_err(|_| {
            anyhow!(
                "its {} of {number} is out of range",
                row.column(column).name()
            )
        })
    }

    fn text(row: &DB::Row, column: usize) -> Result<&str> {
        Ok(row.try_get(column)?)
    }

    fn bytes(row: &DB::Row, column: usize) -> Result<Vec<u8>> {
        Ok(row.try_get::<&[u8], _>(column)?.to_vec())
    }

    fn head(row: &DB::Row) -> Result<Head> {
        let read = || {
            anyhow::Ok(Head {
                epoch_us: Self::number(row, 1)?,
                slot_duration: SlotDuration::from_micros(Self::number(row, 2)?)
                    .map_err(anyhow::Error::msg)?,
                policy: Self::text(row, 3)?.to_owned(),
                revision: Self::number(row, 4)?,
                last_page: PageId(Self::number(row, 5)?),
                channels: Self::number(row, 6)?,
                any_retired: row.try_get(7)?,
                is_off_policy: Self::number_if_present(row, 16)? == Some(1),
                any_transmitter: Self::number_if_present(row, 17)? != Some(0),
                final_mark: Slot(Self::number(row, 8)?),
                clock_us: Self::number(row, 9)?,
                digest: Self::number::<i64>(row, 10)?.cast_unsigned(),
                part_size: Self::number_if_present(row, 11)?.unwrap_or(limits::DEFAULT_PART_SIZE),
                max_channels: Self::number_if_present(row, 12)?.filter(|limit| *limit > 0),
                forgotten: Forgotten {
                    pages: Self::number_if_present(row, 13)?.unwrap_or(0),
                    slot: Slot(Self::number_if_present(row, 14)?.unwrap_or(0)),
                },
                broadcast: Self::number_if_present(row, 15)?.filter(|id| *id > 0),
            })
        };
        read().context("the row of table lacecast is damaged")
    }

    fn content(row: &DB::Row) -> Result<(PageId, Content)> {
        let media_type = Self::text(row, 2)?.to_owned();
        let bytes = Self::bytes(row, 3)?;
        Ok((
            PageId(Self::number(row, 0)?),
            Content {
                version: Self::number(row, 1)?,
                media_type,
                bytes,
            },
        ))
    }

    fn sample(row: &DB::Row) -> Result<UsageSample> {
        Ok(UsageSample {
            at_s: Self::number(row, 0)?,
            pages: Self::number(row, 1)?,
            channels: Self::number(row, 2)?,
            min_channels: Self::number(row, 3)?,
            load: row.try_get(4)?,
        })
    }
}

/// Parses and validates one page of the text that [`select_pages`] selects. For a strand, also
/// returns its file's `first_page`.
fn parse_page(text: &str) -> Result<(PageRow, Option<PageId>)> {
    fn number<T: FromStr>(what: &str, text: &str) -> Result<T> {
        text.parse()
            .map_err(|_| anyhow!("its {what} of {text} is out of range"))
    }
    let mut fields = text.splitn(21, '\x1f');
    let [
        id,
        window,
        channel,
        period,
        offset,
        splits,
        general,
        first_slot,
        end_slot,
        keeps_leaf,
        from,
        replaces,
        replaced_by,
        file,
        content_version,
        changed,
        min_period,
        on_channel,
        content_size,
        name,
    ] = std::array::from_fn(|_| fields.next().unwrap_or_default());
    let metadata = fields
        .next()
        .map(|json| RawValue::from_string(json.to_owned()))
        .transpose()?;
    let slot = |what: &str, text: &str| match text {
        "" => Ok(None),
        _ => number(what, text).map(|slot| Some(Slot(slot))),
    };
    let other_page =
        |what: &str, text: &str| number(what, text).map(|id| Some(PageId(id)).filter(|_| id > 0));
    let rules = Rules {
        min_period: Period::new(number("min_period", min_period)?),
        on_channel: Some(ChannelId(number("on_channel", on_channel)?)).filter(|id| id.0 > 0),
    };
    let milestones = Milestones {
        from: slot("start", from)?,
        end_slot: slot("end slot", end_slot)?,
        keeps_leaf: keeps_leaf == "1",
        replaces: other_page("predecessor", replaces)?,
        replaced_by: other_page("successor", replaced_by)?,
        ..Milestones::NONE.with_rules(rules)
    };
    let content_version = number("content version", content_version)?;
    ensure!(
        content_version <= ContentStamp::MAX_VERSION,
        "its content version of {content_version} is out of range"
    );
    let page = Page {
        id: PageId(number("id", id)?),
        name: Name::new(name).map_err(anyhow::Error::msg)?,
        window: Window::new(number("window", window)?).context("its window is 0")?,
        leaf: Leaf {
            channel: ChannelId(number("channel", channel)?),
            period: Period::new(number("period", period)?).context("its period is 0")?,
            offset: number("offset", offset)?,
        },
        first_slot: Slot(number("first slot", first_slot)?),
        life: milestones.into(),
        metadata: metadata
            .map(Metadata::new)
            .transpose()
            .map_err(anyhow::Error::msg)?,
        content: ContentStamp::new(content_version, number("content size", content_size)?),
    };
    ensure!(
        rules.allows(page.leaf),
        "its leaf breaks its min_period or on_channel"
    );
    let row = PageRow {
        page,
        zone: if general == "0" {
            Zone::Lace
        } else {
            Zone::General
        },
        splits: splits.into(),
        changed: Some(number("revision", changed)?).filter(|revision| *revision > 0),
    };
    Ok((row, other_page("file", file)?))
}
