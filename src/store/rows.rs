//! Records to and from SQL rows. What comes back is checked: a file can be damaged or edited.

use anyhow::{Context, Result, anyhow};
use serde_json::value::RawValue;
use sqlx::{ColumnIndex, Database, Decode, Encode, Row, Type};

use super::{Head, PageRow, Sample};
use crate::page::{Content, Metadata, Name, Page};
use crate::schedule::units::SlotDuration;
use crate::schedule::{ChannelId, Leaf, PageId, Period, Slot, Window, Zone};

/// The columns that `Rows::page` reads and `page_values` gives, in order.
macro_rules! page_columns {
    () => {
        "id, name, window_slots, channel, period_slots, offset_slots, splits, general, first_slot, end_slot, metadata, \
         content_version"
    };
}
pub(super) use page_columns;

/// A value that both databases can bind.
pub enum Value<'a> {
    Integer(Option<i64>),
    Text(Option<&'a str>),
    Boolean(bool),
    Real(f64),
    Bytes(&'a [u8]),
}

/// Every number that is stored is below 2^63.
pub fn integer<'a>(number: impl Into<u64>) -> Value<'a> {
    Value::Integer(Some(number.into().cast_signed()))
}

pub fn signed<'a>(number: i64) -> Value<'a> {
    Value::Integer(Some(number))
}

pub fn end_slot<'a>(page: &Page) -> Value<'a> {
    Value::Integer(page.end_slot.map(|slot| slot.0.cast_signed()))
}

pub fn page_values(row: &PageRow) -> [Value<'_>; 12] {
    let page = &row.page;
    [
        integer(page.id.0),
        Value::Text(Some(page.name.as_str())),
        integer(page.window.get()),
        integer(page.leaf.channel.0),
        integer(page.leaf.period.get()),
        integer(page.leaf.offset),
        Value::Text(Some(&row.splits)),
        Value::Boolean(row.zone == Zone::General),
        integer(page.first_slot.0),
        end_slot(page),
        Value::Text(page.metadata.as_ref().map(|metadata| metadata.json().get())),
        integer(page.content_version),
    ]
}

pub fn head_values(head: &Head) -> [Value<'_>; 9] {
    [
        signed(head.epoch_us),
        integer(head.slot_duration.micros()),
        Value::Text(Some(&head.policy)),
        integer(head.revision),
        integer(head.last_page.0),
        integer(head.channels),
        Value::Boolean(head.any_retired),
        integer(head.final_mark.0),
        integer(head.clock_us),
    ]
}

pub fn content_values((page, content): &(PageId, Content)) -> [Value<'_>; 4] {
    [integer(page.0), integer(content.version), Value::Text(Some(&content.media_type)), Value::Bytes(&content.bytes)]
}

pub fn sample_values(sample: &Sample) -> [Value<'_>; 5] {
    let Sample { at_s, pages, channels, min_channels, load } = *sample;
    [signed(at_s), integer(pages), integer(channels), integer(min_channels), Value::Real(load)]
}

/// Gathers sqlx's bounds on each column type, so that no other generic code has to state them.
pub trait Rows: Database {
    fn bind<'a>(arguments: &mut Self::Arguments, values: impl IntoIterator<Item = Value<'a>>) -> Result<()>;
    fn number<T: TryFrom<i64>>(row: &Self::Row, column: usize) -> Result<T>;
    fn text(row: &Self::Row, column: usize) -> Result<&str>;
    fn head(row: &Self::Row) -> Result<Head>;
    fn page(row: &Self::Row) -> Result<PageRow>;
    fn content(row: &Self::Row) -> Result<(PageId, Content)>;
    fn sample(row: &Self::Row) -> Result<Sample>;
}

impl<DB: Database> Rows for DB
where
    usize: ColumnIndex<DB::Row>,
    for<'a> i64: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> f64: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> bool: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> &'a str: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> &'a [u8]: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> Option<i64>: Encode<'a, DB>,
    for<'a> Option<&'a str>: Encode<'a, DB>,
{
    fn bind<'a>(arguments: &mut DB::Arguments, values: impl IntoIterator<Item = Value<'a>>) -> Result<()> {
        use sqlx::Arguments;
        let bound = values.into_iter().try_for_each(|value| match value {
            Value::Integer(number) => arguments.add(number),
            Value::Text(text) => arguments.add(text),
            Value::Boolean(flag) => arguments.add(flag),
            Value::Real(number) => arguments.add(number),
            Value::Bytes(bytes) => arguments.add(bytes),
        });
        bound.map_err(|error| anyhow!(error))
    }

    fn number<T: TryFrom<i64>>(row: &DB::Row, column: usize) -> Result<T> {
        use sqlx::Column;
        let number: i64 = row.try_get(column)?;
        number.try_into().map_err(|_| anyhow!("its {} of {number} is out of range", row.column(column).name()))
    }

    fn text(row: &DB::Row, column: usize) -> Result<&str> {
        Ok(row.try_get(column)?)
    }

    fn head(row: &DB::Row) -> Result<Head> {
        let read = || {
            anyhow::Ok(Head {
                epoch_us: Self::number(row, 0)?,
                slot_duration: SlotDuration::from_micros(Self::number(row, 1)?).map_err(anyhow::Error::msg)?,
                policy: Self::text(row, 2)?.to_owned(),
                revision: Self::number(row, 3)?,
                last_page: PageId(Self::number(row, 4)?),
                channels: Self::number(row, 5)?,
                any_retired: row.try_get(6)?,
                final_mark: Slot(Self::number(row, 7)?),
                clock_us: Self::number(row, 8)?,
            })
        };
        read().context("the row of table lacecast is damaged")
    }

    fn page(row: &DB::Row) -> Result<PageRow> {
        let id = PageId(Self::number(row, 0)?);
        let read = || {
            let metadata = row.try_get::<Option<&str>, _>(10)?.map(|json| RawValue::from_string(json.to_owned()));
            let page = Page {
                id,
                name: Name::new(Self::text(row, 1)?).map_err(anyhow::Error::msg)?,
                window: Window::new(Self::number(row, 2)?).context("its window is 0")?,
                leaf: Leaf {
                    channel: ChannelId(Self::number(row, 3)?),
                    period: Period::new(Self::number(row, 4)?).context("its period is 0")?,
                    offset: Self::number(row, 5)?,
                },
                first_slot: Slot(Self::number(row, 8)?),
                end_slot: row.try_get::<Option<i64>, _>(9)?.map(u64::try_from).transpose()?.map(Slot),
                metadata: metadata.transpose()?.map(Metadata::new).transpose().map_err(anyhow::Error::msg)?,
                content_version: Self::number(row, 11)?,
            };
            let zone = if row.try_get(7)? { Zone::General } else { Zone::Lace };
            anyhow::Ok(PageRow { page, zone, splits: Self::text(row, 6)?.into() })
        };
        read().with_context(|| format!("page {id} is damaged"))
    }

    fn content(row: &DB::Row) -> Result<(PageId, Content)> {
        let (media_type, bytes) = (Self::text(row, 2)?.to_owned(), row.try_get::<&[u8], _>(3)?.to_vec());
        Ok((PageId(Self::number(row, 0)?), Content { version: Self::number(row, 1)?, media_type, bytes }))
    }

    fn sample(row: &DB::Row) -> Result<Sample> {
        Ok(Sample {
            at_s: Self::number(row, 0)?,
            pages: Self::number(row, 1)?,
            channels: Self::number(row, 2)?,
            min_channels: Self::number(row, 3)?,
            load: row.try_get(4)?,
        })
    }
}
