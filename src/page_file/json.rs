//! JSON and JSON Lines: pages one after another, in an array, or in an object's `pages`.

use std::fmt;

use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::bad_line::{BadLine, at};
use super::columns::Columns;
use super::details::DetailColumns;
use super::list::{PageFile, Row};
use crate::page::Metadata;
use crate::raw_json::{each_element, scalar};
use crate::text::quoted;

/// The most keys in one object, which bounds the memory that it can take.
const KEYS: usize = 1_000;

/// A title in square brackets is not JSON.
pub fn is_json(text: &str) -> bool {
    match text.trim_start().split_at_checked(1) {
        Some(("[", rest)) => !rest.trim_start().starts_with(char::is_alphabetic),
        first => first.is_some_and(|(first, _)| first == "{"),
    }
}

pub fn read(text: &str, file: &mut PageFile) -> Result<(), BadLine> {
    let mut reader = Reader {
        text,
        offset: 0,
        line: 1,
        file,
    };
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value =
            value.map_err(|error| at(error.line())(format!("the JSON is broken: {error}")))?;
        let wrapped = members(value).ok().and_then(|members| {
            members
                .into_iter()
                .find(|(key, _)| key.eq_ignore_ascii_case("pages"))
        });
        match wrapped
            .map(|(_, pages)| pages)
            .into_iter()
            .chain([value])
            .find(|list| list.get().starts_with('['))
        {
            Some(list) => each_element(list, |page| reader.page(page))?,
            None => reader.page(value)?,
        }
    }
    Ok(())
}

struct Reader<'a> {
    text: &'a str,
    /// Lines are counted up to here.
    offset: usize,
    line: usize,
    file: &'a mut PageFile,
}

impl Reader<'_> {
    fn page(&mut self, page: &RawValue) -> Result<(), BadLine> {
        let offset = page.get().as_ptr().addr() - self.text.as_ptr().addr();
        self.line += self.text[self.offset..offset].matches('\n').count();
        self.offset = offset;
        let line = self.line;
        if !page.get().starts_with('{') {
            return self.file.push(Row::of_window(line, &scalar(page)));
        }
        let members = members(page).map_err(|error| at(line)(error.to_string()))?;
        let keys: Vec<&str> = members.iter().map(|(key, _)| key.as_str()).collect();
        let columns = Columns::find(&keys).map_err(at(line))?;
        let columns =
            columns.ok_or_else(|| at(line)("the page has no key named window or period".into()))?;
        let given = |column: Option<usize>| {
            column
                .map(|column| members[column].1)
                .filter(|value| value.get() != "null")
        };
        if let Some(name) = given(columns.name).filter(|name| name.get().starts_with(['[', '{'])) {
            return Err(at(line)(format!("name {} is not text", quoted(name.get()))));
        }
        let metadata = given(columns.metadata)
            .map(|json| Metadata::new(json.to_owned()))
            .transpose()
            .map_err(at(line))?;
        let name = given(columns.name).map(scalar);
        let count = given(columns.count).map(scalar);
        let window = scalar(members[columns.window].1);
        let mut details = None;
        if self.file.reads_details {
            let text = |column| Some(scalar(given(Some(column))?).into_owned());
            details = DetailColumns::find(&keys)
                .and_then(|columns| columns.read(text))
                .map_err(at(line))?;
        }
        self.file.push(Row {
            line,
            name: name.as_deref(),
            window: &window,
            unit: columns.unit,
            count: count.as_deref(),
            metadata,
            details,
        })
    }
}

/// An object's members in order. A map would drop one of two equal keys without a word.
fn members(object: &RawValue) -> serde_json::Result<Vec<(String, &RawValue)>> {
    struct Members;
    impl<'a> Visitor<'a> for Members {
        type Value = Vec<(String, &'a RawValue)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut members = Vec::new();
            while let Some(member) = map.next_entry()? {
                if members.len() == KEYS {
                    return Err(A::Error::custom(format!(
                        "the page has more than {KEYS} keys"
                    )));
                }
                members.push(member);
            }
            Ok(members)
        }
    }
    object.deserialize_map(Members)
}
