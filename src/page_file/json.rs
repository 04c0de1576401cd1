//! Reads page files in JSON or JSON Lines. The pages may follow one another, or be in an array, in
//! an array under a key, or in a map from name to page.

use std::fmt;

use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::bad_line::{BadFile, at_line};
use super::columns::{Columns, Vocabulary};
use super::headers::bilingual_window_part;
use super::list::{PageFile, Row};
use super::options::Options;
use super::rules::MIN_PERIOD;
use crate::limits::KEYS;
use crate::page::Metadata;
use crate::raw_json::{each_element, scalar};
use crate::text::{listed, quoted};
use crate::units::{Unit, is_quantity};

/// Whether the text starts like a JSON object or array. A title in square brackets, such as
/// `[Export]`, does not count.
pub fn is_json(text: &str) -> bool {
    match text.trim_start().split_at_checked(1) {
        Some(("[", rest)) => !rest.trim_start().starts_with(char::is_alphabetic),
        first => first.is_some_and(|(first, _)| first == "{"),
    }
}

/// Parses a page file that is JSON or JSON Lines.
pub fn read(text: &str, options: &Options) -> Result<PageFile, BadFile> {
    let mut reader = JsonReader {
        text,
        offset: 0,
        line: 1,
        options,
        file: PageFile::new(options.clone()),
        format: "JSON".into(),
        vocabulary: None,
        slot_duration: None,
        last_keys: Vec::new(),
        last_columns: None,
    };
    let mut values = serde_json::Deserializer::from_str(text)
        .into_iter::<&RawValue>()
        .peekable();
    let mut is_first = true;
    while let Some(value) = values.next() {
        let value =
            value.map_err(|error| at_line(error.line())(format!("the JSON is broken: {error}")))?;
        reader.read_value(value, is_first && values.peek().is_none())?;
        is_first = false;
    }
    reader.file.finish(&reader.format)
}

/// The keys and unparsed values of a JSON object, in their written order and with any repeated
/// keys.
type Members<'a> = Vec<(String, &'a RawValue)>;

fn keys<'a>(members: &'a Members) -> Vec<&'a str> {
    members.iter().map(|(key, _)| key.as_str()).collect()
}

fn is_array(value: &RawValue) -> bool {
    value.get().starts_with('[')
}

fn is_object(value: &RawValue) -> bool {
    value.get().starts_with('{')
}

/// Walks the values of a JSON page file in order, and adds each page that it finds to a `PageFile`.
struct JsonReader<'a> {
    text: &'a str,
    /// The byte offset in `text` up to which lines have been counted.
    offset: usize,
    /// The number of the line at `offset`, counted from 1.
    line: usize,
    options: &'a Options,
    file: PageFile,
    /// The description of the JSON's shape that the user will see.
    format: String,
    /// The keys to recognise in every page, set once the file turns out to have an extended shape.
    /// While it is `None`, each page is tried with the basic keys first.
    vocabulary: Option<Vocabulary>,
    /// The top-level `slot_duration_us` of an export, which applies to all its pages.
    slot_duration: Option<String>,
    /// The keys of the previous page. Most pages have the same keys, and then `last_columns` is
    /// reused.
    last_keys: Vec<String>,
    /// The meaning that was worked out for `last_keys`.
    last_columns: Option<Columns>,
}

impl JsonReader<'_> {
    /// Reads the pages in a JSON value, which may be a page, an array, or an object that holds
    /// pages. `is_alone` says that the value is the whole file; only then can it be a map of names,
    /// or have its list under a key other than `pages`.
    fn read_value(&mut self, value: &RawValue, is_alone: bool) -> Result<(), BadFile> {
        if is_array(value) {
            return each_element(value, |page| self.read_page(page, None));
        }
        let most = if is_alone {
            self.options.most_pages as usize
        } else {
            0
        };
        let Ok(members) = members(value, most.max(KEYS)) else {
            return self.read_page(value, None);
        };
        let under = |name: &str| {
            members
                .iter()
                .find(|(key, _)| key.eq_ignore_ascii_case(name))
                .map(|(_, value)| *value)
        };
        if let Some(pages) = under("pages").filter(|pages| is_array(pages)) {
            self.slot_duration = under("slot_duration_us").map(|micros| scalar(micros).into());
            return self.read_value(pages, false);
        }
        if !is_alone || self.is_page(&members) {
            return self.read_page(value, None);
        }
        self.vocabulary = Some(Vocabulary::Extended);
        let lists: Members = members
            .iter()
            .filter(|(_, value)| is_array(value))
            .cloned()
            .collect();
        match (&lists[..], &members[..]) {
            ([(key, list)], _) => {
                self.format = format!("JSON, from the list under {}", quoted(key));
                self.read_value(list, false)
            }
            ([], [(_, inner)]) if self.is_map(inner) => {
                self.read_map(&self::members(inner, most).unwrap_or_default())
            }
            ([], _) => self.read_map(&members),
            _ => Err(BadFile::without_line(format!(
                "the JSON has several lists: {}; keep one, or name it \"pages\"",
                listed(&keys(&lists))
            ))),
        }
    }

    /// Whether an object is one page, as opposed to a map or a wrapper of pages. A map may well
    /// have a page called "rate", so an extended window key counts only if the object also has a
    /// name.
    fn is_page(&self, members: &Members) -> bool {
        let find = |vocabulary| Columns::find(&keys(members), vocabulary, self.options);
        let could_be_name =
            |at: usize| !is_object(members[at].1) && !is_quantity(&scalar(members[at].1));
        if members.len() > KEYS {
            return false;
        }
        match find(Vocabulary::Basic) {
            Ok(None) => {
                let wide = find(Vocabulary::Extended).ok().flatten();
                wide.and_then(|columns| columns.name)
                    .is_some_and(could_be_name)
            }
            _ => true,
        }
    }

    /// Whether a value is a map from names to pages: an object with no key that names a window.
    fn is_map(&self, value: &RawValue) -> bool {
        let inner = members(value, self.options.most_pages as usize);
        inner.is_ok_and(|inner| {
            matches!(
                Columns::find(&keys(&inner), Vocabulary::Extended, self.options),
                Ok(None)
            )
        })
    }

    /// Reads each member of an object as a page, named by its key.
    fn read_map(&mut self, members: &Members) -> Result<(), BadFile> {
        self.format = "a JSON map of names to windows".into();
        members
            .iter()
            .try_for_each(|(name, value)| self.read_page(value, Some(name)))
    }

    /// Adds one page, which is an object or a bare window. `key` is the page's name if it is in a
    /// map. An error means that reading must stop.
    fn read_page(&mut self, page: &RawValue, key: Option<&str>) -> Result<(), BadFile> {
        let offset = page.get().as_ptr().addr() - self.text.as_ptr().addr();
        self.line += self.text[self.offset..offset].matches('\n').count();
        self.offset = offset;
        if is_object(page) {
            return self
                .read_object(page, key)
                .unwrap_or_else(|cause| self.file.record_bad_line(at_line(self.line)(cause)));
        }
        let unit = self.options.choices.unit.unwrap_or(Unit::Slots);
        self.file
            .reading
            .unit
            .get_or_insert_with(|| unit.to_string());
        self.file.add_row(Row {
            name: key,
            unit: Some(unit),
            ..Row::of_window(self.line, &scalar(page))
        })
    }

    /// Works out what each key of a page's object means, and notes that in the file's `Reading`.
    /// `is_named` says that a map has already given the page its name. Fails if no key gives the
    /// window, or if the keys are ambiguous.
    fn columns(&mut self, keys: &[&str], is_named: bool) -> Result<Columns, String> {
        if let Some(columns) = self
            .last_columns
            .as_ref()
            .filter(|_| self.last_keys == keys)
        {
            return Ok(columns.clone());
        }
        let columns = match Columns::find(
            keys,
            self.vocabulary.unwrap_or(Vocabulary::Basic),
            self.options,
        )? {
            None => Columns::find(keys, Vocabulary::Extended, self.options)?,
            found => found,
        };
        let flag = self.options.option_name("window-column");
        let mut columns = columns.ok_or_else(|| {
            format!(
                "the page has no key named window or period; choose one of {} with {flag}",
                listed(keys)
            )
        })?;
        let reading = &mut self.file.reading;
        if let Some(earlier) = &reading.window_column
            && (earlier == MIN_PERIOD) != (keys[columns.window] == MIN_PERIOD)
        {
            return Err(
                "some pages have a window, and others only a min_period; give each page a window"
                    .into(),
            );
        }
        if is_named && self.options.choices.name_column.is_none() {
            columns.name = None;
            reading.name_column = Some("the keys".into());
        }
        columns.describe(keys, self.options, reading);
        reading.warning.take_if(|_| is_named);
        let slot_key = "slot_duration_us".to_owned();
        if self.slot_duration.is_some()
            && columns.is_export
            && !reading.other_columns.contains(&slot_key)
        {
            reading.other_columns.push(slot_key);
        }
        self.last_keys = keys.iter().map(|key| (*key).into()).collect();
        self.last_columns = Some(columns.clone());
        Ok(columns)
    }

    /// Adds a page that is written as an object. The outer error concerns only this page, and the
    /// inner error means that reading must stop.
    fn read_object(
        &mut self,
        page: &RawValue,
        key: Option<&str>,
    ) -> Result<Result<(), BadFile>, String> {
        let members = members(page, KEYS).map_err(|error| error.to_string())?;
        let columns = match self.columns(&keys(&members), key.is_some()) {
            // An object with no window key is a row with no period, which is skipped.
            Err(_) if self.options.choices.skip_aperiodic && self.lacks_window(&members) => {
                return Ok(self.file.add_row(Row::of_window(self.line, "")));
            }
            columns => columns?,
        };
        let given = |column: Option<usize>| {
            column
                .map(|column| members[column].1)
                .filter(|value| value.get() != "null")
        };
        if let Some(name) = given(columns.name).filter(|name| is_array(name) || is_object(name)) {
            return Err(format!("name {} is not text", quoted(name.get())));
        }
        let [name, count, own_slots] = [columns.name, columns.count, columns.slot_duration]
            .map(|column| given(column).map(scalar));
        let [min_period, on_channel] = [columns.min_period, columns.on_channel].map(|column| {
            given(column)
                .map(scalar)
                .filter(|text| !text.trim().is_empty())
        });
        Ok(self.file.add_row(Row {
            line: self.line,
            name: name.as_deref().or(key),
            window: &scalar(members[columns.window].1),
            min_period: min_period.as_deref(),
            on_channel: on_channel.as_deref(),
            unit: columns.unit,
            slot_duration: own_slots
                .as_deref()
                .or(self.slot_duration.as_deref().filter(|_| columns.is_export)),
            count: count.as_deref(),
            metadata: given(columns.metadata)
                .map(|json| Metadata::new(json.to_owned()))
                .transpose()?,
            details: columns
                .details
                .read(|column| Some(scalar(given(Some(column))?).into_owned()))?,
        }))
    }

    /// Whether a page's object has no key that could give its window.
    fn lacks_window(&self, members: &Members) -> bool {
        let earlier = self.file.reading.window_column.as_ref();
        let has_other_windows = earlier.is_some_and(|key| key != MIN_PERIOD);
        !members.iter().any(|(key, _)| {
            (key != MIN_PERIOD || !has_other_windows) && bilingual_window_part(key).is_some()
                || Some(key) == self.options.choices.window_column.as_ref()
        })
    }
}

/// Parses a JSON object into its members, in order. A map is not used, because it would silently
/// drop one of two equal keys. Fails if the value is not an object, or has more than `most` keys.
fn members(object: &RawValue, most: usize) -> serde_json::Result<Members<'_>> {
    /// A serde visitor that collects an object's members, and fails past the number that it holds.
    struct MembersVisitor(usize);
    impl<'a> Visitor<'a> for MembersVisitor {
        type Value = Members<'a>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut members = Vec::new();
            while let Some(member) = map.next_entry()? {
                if members.len() == self.0 {
                    return Err(A::Error::custom(format!(
                        "the object has more than {} keys",
                        self.0
                    )));
                }
                members.push(member);
            }
            Ok(members)
        }
    }
    object.deserialize_map(MembersVisitor(most))
}
