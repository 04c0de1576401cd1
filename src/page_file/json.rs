//! JSON and JSON Lines: pages one after another, in an array, under a key of an object, or by their names.

use std::fmt;

use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::bad_line::{BadFile, at_line};
use super::columns::{Columns, Vocabulary};
use super::headers::bilingual_window_part;
use super::list::{PageFile, Row};
use super::options::Options;
use crate::limits::KEYS;
use crate::page::Metadata;
use crate::raw_json::{each_element, scalar};
use crate::text::{listed, quoted};
use crate::units::{Unit, is_quantity};

/// A title in square brackets is not JSON.
pub fn is_json(text: &str) -> bool {
    match text.trim_start().split_at_checked(1) {
        Some(("[", rest)) => !rest.trim_start().starts_with(char::is_alphabetic),
        first => first.is_some_and(|(first, _)| first == "{"),
    }
}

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

struct JsonReader<'a> {
    text: &'a str,
    /// Lines are counted up to here.
    offset: usize,
    line: usize,
    options: &'a Options,
    file: PageFile,
    format: String,
    /// Set for a shape that has no plain reading. Otherwise a page gets the plain one if it can.
    vocabulary: Option<Vocabulary>,
    /// That of an export, for all its pages.
    slot_duration: Option<String>,
    /// Most pages have the same keys as the one before.
    last_keys: Vec<String>,
    last_columns: Option<Columns>,
}

impl JsonReader<'_> {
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

    /// A map may well have a page that is called "rate", so the wider headers count only beside a name.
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

    /// Whether the one member of an object holds pages by name, and is not a page itself.
    fn is_map(&self, value: &RawValue) -> bool {
        let inner = members(value, self.options.most_pages as usize);
        inner.is_ok_and(|inner| {
            matches!(
                Columns::find(&keys(&inner), Vocabulary::Extended, self.options),
                Ok(None)
            )
        })
    }

    fn read_map(&mut self, members: &Members) -> Result<(), BadFile> {
        self.format = "a JSON map of names to windows".into();
        members
            .iter()
            .try_for_each(|(name, value)| self.read_page(value, Some(name)))
    }

    /// `key` is the name that a map gives it.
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
        if is_named && self.options.choices.name_column.is_none() {
            columns.name = None;
            reading.name_column = Some("the keys".into());
        }
        columns.describe(keys, self.options, reading);
        reading.warning.take_if(|_| is_named);
        if self.slot_duration.is_some() && columns.is_export && reading.other_columns.is_empty() {
            reading.other_columns.push("slot_duration_us".into());
        }
        self.last_keys = keys.iter().map(|key| (*key).into()).collect();
        self.last_columns = Some(columns.clone());
        Ok(columns)
    }

    /// The outer error is the page's own, and the inner one ends the reading.
    fn read_object(
        &mut self,
        page: &RawValue,
        key: Option<&str>,
    ) -> Result<Result<(), BadFile>, String> {
        let members = members(page, KEYS).map_err(|error| error.to_string())?;
        let columns = match self.columns(&keys(&members), key.is_some()) {
            // Among pages that have a window, one without is sent on no schedule.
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
        Ok(self.file.add_row(Row {
            line: self.line,
            name: name.as_deref().or(key),
            window: &scalar(members[columns.window].1),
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

    fn lacks_window(&self, members: &Members) -> bool {
        !members.iter().any(|(key, _)| {
            bilingual_window_part(key).is_some()
                || Some(key) == self.options.choices.window_column.as_ref()
        })
    }
}

/// An object's members in order. A map would drop one of two equal keys without a word.
fn members(object: &RawValue, most: usize) -> serde_json::Result<Members<'_>> {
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
