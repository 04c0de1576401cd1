//! The columns that `apply` and `publish` read besides: what a page says, and when.

use super::headers::normalize_header;
use crate::text::quoted;
use crate::units::When;

/// Each is `None` where its cell is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Details {
    /// The text itself.
    pub content: Option<String>,
    pub content_base64: Option<String>,
    /// The path of a file that holds the content.
    pub file: Option<String>,
    pub media_type: Option<String>,
    pub from: Option<String>,
    pub until: Option<String>,
    pub loss: Option<String>,
}

const DETAIL_HEADERS: [&str; 7] = [
    "content",
    "contentbase64",
    "file",
    "mediatype",
    "from",
    "until",
    "loss",
];

/// Which of `Details` a command reads. To it, the others are columns like any that is ignored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WantedDetails {
    None,
    File,
    All,
}

impl WantedDetails {
    fn includes(self, header: &str) -> bool {
        match self {
            Self::None => false,
            Self::File => matches!(header, "file" | "loss"),
            Self::All => header != "loss",
        }
    }
}

/// The position of each of `DETAIL_HEADERS`.
#[derive(Clone, Debug, Default)]
pub struct DetailColumns([Option<usize>; 7]);

impl DetailColumns {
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

    pub fn content(&self) -> Option<usize> {
        self.0[0]
    }

    pub fn positions(&self) -> impl Iterator<Item = usize> {
        self.0.into_iter().flatten()
    }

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
