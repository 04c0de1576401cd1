//! The requests about channels: their schedules, their slots, compaction and the change feed.

use std::time::Duration;

use reqwest::Method;

use super::connection::Client;
use super::error::Result;
use crate::api::apply::{CompactRequest, CompactResult};
use crate::api::changes::{ChangeList, ChangesQuery};
use crate::api::channels::{ChannelBody, ChannelList, ScheduleBody};
use crate::api::slots::{NextQuery, NextSlots, SlotBody};
use crate::limits;

impl Client {
    /// Fetches all channels, in as many requests as that takes.
    pub async fn channels(&self) -> Result<Vec<ChannelBody>> {
        let mut channels = Vec::new();
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let list: ChannelList = self
                .get(
                    "/v1/channels",
                    &[("limit", limits::LIST.to_string()), ("cursor", after)],
                )
                .await?;
            channels.extend(list.channels);
            cursor = list.next_cursor;
        }
        Ok(channels)
    }

    /// Starts one round of compaction, which frees channels by moving their pages to others.
    pub async fn compact(&self) -> Result<CompactResult> {
        self.send_for_json(
            self.request(Method::POST, "/v1/compact")
                .json(&CompactRequest::default()),
        )
        .await
    }

    /// Returns what a round of compaction would do, and changes nothing.
    pub async fn preview_compaction(&self) -> Result<CompactResult> {
        self.get("/v1/compact", &()).await
    }

    /// Fetches a channel's schedule with all its entries, in as many requests as that takes. The
    /// result's `revision` is that of the first answer.
    pub async fn schedule(&self, channel: u32) -> Result<ScheduleBody> {
        let path = format!("/v1/channels/{channel}/schedule");
        let limit = limits::LIST.to_string();
        let mut schedule: ScheduleBody = self.get(&path, &[("limit", &limit)]).await?;
        while let Some(cursor) = schedule.next_cursor.take() {
            let mut more: ScheduleBody = self
                .get(&path, &[("limit", &limit), ("cursor", &cursor)])
                .await?;
            schedule.entries.append(&mut more.entries);
            schedule.next_cursor = more.next_cursor;
        }
        Ok(schedule)
    }

    /// Fetches a channel's next slot, or the one after `query.after`.
    pub async fn next(&self, channel: u32, query: &NextQuery) -> Result<SlotBody> {
        self.get(&format!("/v1/channels/{channel}/next"), query)
            .await
    }

    /// Fetches the next slot of every channel, without counting as a transmitter's poll.
    pub async fn peek_next_of_all(&self) -> Result<NextSlots> {
        self.get("/v1/next", &[("peek", true)]).await
    }

    /// Fetches the changes to the schedule that the query asks for, with the client's timeout as
    /// the idle timeout.
    pub async fn changes(&self, query: &ChangesQuery) -> Result<ChangeList> {
        self.changes_within(query, self.timeout).await
    }

    /// Fetches the changes to the schedule that the query asks for, and fails if the server sends
    /// nothing for `idle_timeout`. So a long answer on a slow link is waited for, and a frozen
    /// server is not.
    pub async fn changes_within(
        &self,
        query: &ChangesQuery,
        idle_timeout: Duration,
    ) -> Result<ChangeList> {
        let request = self.request(Method::GET, "/v1/changes").query(query);
        let mut download = self.start_download(request, idle_timeout).await?;
        let mut json = Vec::new();
        while let Some(chunk) = download.next().await? {
            json.extend_from_slice(&chunk);
        }
        self.parse(&json)
    }
}
