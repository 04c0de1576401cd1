//! The requests about pages and their contents.

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::connection::Client;
use super::error::Result;
use crate::api::apply::ApplyResult;
use crate::api::pages::{BatchResult, OrderName, PageBody, PageFilter, PageList, PageWithNext};
use crate::page::NewPage;

/// One page as it is sent to the server to be registered or applied. The window, `min_period` and
/// the times are text, which the server parses.
#[derive(Clone, Default, Serialize)]
pub struct PageRequest {
    pub name: String,
    /// The page's window: a number of slots, or a duration such as `2s`.
    pub window: String,
    /// The shortest allowed period. Like `on_channel`, it is left out if there is none, because a
    /// server that has no placement rules refuses the field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_period: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_channel: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media_type: Option<String>,
    /// The time before which the page is not on air: RFC 3339, or a duration from now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The time from which the page is off the air: RFC 3339, or a duration from now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<String>,
}

impl From<&NewPage> for PageRequest {
    fn from(page: &NewPage) -> Self {
        Self {
            name: page.name.as_str().into(),
            window: page.window.to_string(),
            min_period: page.rules.min_period.map(|period| period.to_string()),
            on_channel: page.rules.on_channel.map(|channel| channel.0),
            metadata: page
                .metadata
                .as_ref()
                .map(|metadata| metadata.json().to_owned()),
            ..Self::default()
        }
    }
}

impl PageRequest {
    /// Sets the page's content. With no `media_type`, valid UTF-8 is sent as plain text, and
    /// anything else as `application/octet-stream`.
    pub fn set_content(&mut self, bytes: &[u8], media_type: Option<&str>) {
        let guess = match str::from_utf8(bytes) {
            Ok(_) => "text/plain; charset=utf-8",
            Err(_) => "application/octet-stream",
        };
        self.content_base64 = Some(BASE64_STANDARD.encode(bytes));
        self.media_type = Some(media_type.unwrap_or(guess).into());
    }
}

/// The body of `POST /v1/pages/apply`: a list of pages that the schedule is to match.
#[derive(Default, Serialize)]
pub struct ApplyRequest {
    pub pages: Vec<PageRequest>,
    /// Whether to retire the pages that are not listed.
    pub prune: bool,
    /// If set, unlisted pages whose names do not start with this text are left alone.
    pub prefix: Option<String>,
    /// Whether to report the changes without making them.
    pub dry_run: bool,
    /// The order in which new pages are placed.
    pub order: OrderName,
}

impl Client {
    /// Fetches the page that has this id, with the next slot in which it is sent.
    pub async fn page(&self, id: u64) -> Result<PageWithNext> {
        /// The fields that the answer for one page has beside the page's own.
        #[derive(Deserialize)]
        struct Next {
            next_slot: Option<u64>,
            next_at: Option<jiff::Timestamp>,
        }
        let request = self.request(Method::GET, &format!("/v1/pages/{id}"));
        // The answer is parsed twice, because serde cannot flatten a page's raw metadata.
        let json = self.send_for_bytes(request).await?;
        let Next { next_slot, next_at } = self.parse(&json)?;
        Ok(PageWithNext {
            page: self.parse(&json)?,
            next_slot,
            next_at,
        })
    }

    /// Fetches the page that has this name, or `None` if the server lists no such page.
    pub async fn page_named(&self, name: &str) -> Result<Option<PageBody>> {
        let filter = PageFilter {
            name: Some(name.into()),
            ..PageFilter::default()
        };
        Ok(self.pages(&filter).await?.pages.pop())
    }

    /// Fetches the content of the page that has this id.
    pub async fn content(&self, id: u64) -> Result<Vec<u8>> {
        let request = self.request(Method::GET, &format!("/v1/pages/{id}/content"));
        Ok(self.send_for_bytes(request).await?.into())
    }

    /// Registers one page and returns its record. Repeating the same request is safe.
    pub async fn register(&self, page: &PageRequest) -> Result<PageBody> {
        self.send_for_json(self.request(Method::POST, "/v1/pages").json(page))
            .await
    }

    /// Registers several pages in one request, all or none, placing them in the given order.
    pub async fn register_batch(
        &self,
        pages: &[PageRequest],
        order: OrderName,
    ) -> Result<BatchResult> {
        /// The body of `POST /v1/pages/batch`.
        #[derive(Serialize)]
        struct Batch<'a> {
            pages: &'a [PageRequest],
            order: OrderName,
        }
        self.send_for_json(
            self.request(Method::POST, "/v1/pages/batch")
                .json(&Batch { pages, order }),
        )
        .await
    }

    /// Makes the schedule match a list of pages, all or nothing, and returns the changes.
    pub async fn apply(&self, list: &ApplyRequest) -> Result<ApplyResult> {
        self.send_for_json(self.request(Method::POST, "/v1/pages/apply").json(list))
            .await
    }

    /// Fetches one batch of the pages that match the filter. The answer's `next_cursor` leads to
    /// the next batch.
    pub async fn pages(&self, filter: &PageFilter) -> Result<PageList> {
        self.get("/v1/pages", filter).await
    }

    /// Takes the page that has this id off the air for good, and returns its record with its end.
    pub async fn retire(&self, id: u64) -> Result<PageBody> {
        self.send_for_json(self.request(Method::DELETE, &format!("/v1/pages/{id}")))
            .await
    }

    /// Replaces the content of the page that has this id, and returns the page's record.
    pub async fn put_content(&self, id: u64, media_type: &str, bytes: Vec<u8>) -> Result<PageBody> {
        self.send_for_json(
            self.request(Method::PUT, &format!("/v1/pages/{id}/content"))
                .header(CONTENT_TYPE, media_type)
                .body(bytes),
        )
        .await
    }
}
