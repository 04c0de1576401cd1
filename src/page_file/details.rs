//! The optional columns that only `apply` and `publish` read: a page's content, its start and end,
//! and a file's expected loss.

use super::headers::normalize_header;
use crate::text::quoted;
use crate::units::When;

/// The text of one row's optional columns in a page file, such as its content, start and end. A
/// field is `None` if its cell is empty or its column is not read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Details {
    /// The page's content, as literal text.
    pub content: Option<String>,
    /// The page's content, in Base64.
    pub content_base64: Option<String>,
    /// The path of a file that holds the content.
    pub file: Option<String>,
    pub media_type: Option<String>,
    /// When the page goes on air: a timestamp, or a duration from now.
    pub from: Option<String>,
    /// When the page goes off the air: a timestamp, or a duration from now.
    pub until: Option<String>,
    /// The fraction of packets that a published file is expected to lose, such as `10%`.
    pub loss: Option<String>,
}

/// The normalized header of each optional column, in the order of the fields of `Details`.
const DETAIL_HEADERS: [&str; 7] = [
    "content",
    "contentbase64",
    "file",
    "mediatype",
    "from",
    "until",
    "loss",
];

/// Which optional columns of a page file a command reads into `Details`. The others are ignored,
/// like any unknown column.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WantedDetails {
    /// No optional column is read.
    None,
    /// Only `file` and `loss` are read, as `publish` needs. Files have no placement rules, so those
    /// columns are ignored too.
    File,
    /// Every optional column except `loss` is read, as `apply` needs.
    All,
}

impl WantedDetails {
    /// Whether the optional column with this normalized header is to be read.
    fn includes(self, header: &str) -> bool {
        match self {
            Self::None => false,
            Self::File => matches!(header, "file" | "loss"),
            Self::All => header != "loss",
        }
    }
}

/// The column index of each of `DETAIL_HEADERS` in one table. An index is `None` if that column is
/// absent or not wanted.
#[derive(Clone, Debug, Default)]
pub struct DetailColumns([Option<usize>; 7]);

impl DetailColumns {
    /// Finds the wanted optional columns among the headers. Fails if one appears twice.
    pub fn find(headers: &[&str], wanted: WantedDetails) -> Result<Self, String> {
        let mut columns = Self::default();
        for (position, header) in headers.iter().enumerate() {
            let normalized = normalize_header(header);
            if let Some(kind) = DETAIL_HEADERS.iter().position(|known| *known == normalized)
                && wanted.includes(&normalized)
            {
                if columns.0[kind].is_some() {
                    return Err(format!(
                        "there are two columns {}; remove or rename one",
                        quoted(header)
                    ));
                }
                columns.0[kind] = Some(position);
            }
        }
        Ok(columns)
    }

    /// Returns the index of the `content` column, if it is read.
    pub fn content(&self) -> Option<usize> {
        self.0[0]
    }

    /// Returns the indexes of all the optional columns that are read.
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        self.0.into_iter().flatten()
    }

    /// Reads one row's optional columns, where `cell` gives the text at a column index. `None` if
    /// all are empty. Fails if the content is given in two ways, or if `from` or `until` is not a
    /// time.
    pub fn read(
        &self,
        cell: impl Fn(usize) -> Option<String>,
    ) -> Result<Option<Box<Details>>, String> {
        let [content, content_base64, file, media_type, from, until, loss] =
            self.0.map(|position| cell(position?));
        let details = Details {
            content,
            content_base64,
            file,
            media_type,
            from,
            until,
            loss,
        };
        if [&details.content, &details.content_base64, &details.file]
            .into_iter()
            .flatten()
            .count()
            > 1
        {
            return Err("the content is given twice; fill in either content or file".into());
        }
        for (what, time) in [("from", &details.from), ("until", &details.until)] {
            if let Some(Err(why)) = time.as_deref().map(str::parse::<When>) {
                return Err(format!("{what} {why}"));
            }
        }
        Ok((details != Details::default()).then(|| Box::new(details)))
    }
}
