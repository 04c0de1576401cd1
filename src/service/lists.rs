//! Lists of pages on their way to the writer. What needs the database is checked here, so that the
//! writer need not wait for it.

use std::collections::HashMap;
use std::sync::Arc;

use super::draft::{Applying, Comparison, Done, List, Request};
use super::handle::Service;
use super::rejection::Rejection;
use crate::page::NewPage;
use crate::schedule::Order;
use crate::store::IDS_AT_ONCE;

/// How often a list's contents are compared, while others keep changing them.
const TRIES: u32 = 3;

impl Service {
    /// Registers all the pages or none.
    pub async fn register(&self, pages: Vec<NewPage>, order: Order) -> Result<Done, Rejection> {
        let outcome = self.decide_list(pages, order, None, false).await;
        match &outcome {
            Ok(done) => self
                .metrics
                .count_registered(done.created, done.pages.len() - done.created),
            Err(rejection) => self.metrics.count_rejected(rejection),
        }
        outcome
    }

    /// Makes the schedule match the list, or changes nothing.
    pub async fn apply(
        &self,
        pages: Vec<NewPage>,
        order: Order,
        applying: Applying,
        dry_run: bool,
    ) -> Result<Done, Rejection> {
        let outcome = self
            .decide_list(pages, order, Some(applying), dry_run)
            .await;
        match &outcome {
            _ if dry_run => {}
            Ok(done) => self.metrics.count_registered(done.created, done.unchanged),
            Err(rejection) => self.metrics.count_rejected(rejection),
        }
        outcome
    }

    async fn decide_list(
        &self,
        pages: Vec<NewPage>,
        order: Order,
        applying: Option<Applying>,
        dry_run: bool,
    ) -> Result<Done, Rejection> {
        self.check_encoding(&pages).await?;
        let pages = Arc::new(pages);
        let mut tries = 0;
        loop {
            tries += 1;
            let list = List {
                pages: pages.clone(),
                order,
                comparisons: self.compare_contents(&pages).await?,
                is_last_try: tries == TRIES,
            };
            let request = match &applying {
                Some(applying) => Request::Apply(list, applying.clone()),
                None => Request::Register(list),
            };
            let outcome = if dry_run {
                self.try_out(request).await
            } else {
                self.submit(request).await
            };
            if !matches!(outcome, Err(Rejection::CompareAgain)) {
                return outcome;
            }
        }
    }

    /// Compares each content that is asked for with the one that the page of that name has.
    async fn compare_contents(
        &self,
        pages: &[NewPage],
    ) -> Result<HashMap<usize, Comparison>, Rejection> {
        let mut comparisons = HashMap::new();
        let with_content: Vec<usize> = (0..pages.len())
            .filter(|index| pages[*index].content.is_some())
            .collect();
        for indices in with_content.chunks(IDS_AT_ONCE) {
            let state = self.current.view().state;
            let mut holders = Vec::new();
            for &index in indices {
                let holder = state
                    .page_named(pages[index].name.as_str())
                    .filter(|page| page.content_version > 0);
                holders.extend(holder.map(|page| (index, page.id)));
            }
            if holders.is_empty() {
                tokio::task::coop::consume_budget().await;
                continue;
            }
            let ids: Vec<_> = holders.iter().map(|(_, id)| *id).collect();
            let stored: HashMap<_, _> = self.store.contents(&ids).await?.into_iter().collect();
            for (index, page) in holders {
                if let (Some(stored), Some(asked)) = (stored.get(&page), &pages[index].content) {
                    let is_same =
                        stored.bytes == asked.bytes && stored.media_type == asked.media_type;
                    comparisons.insert(
                        index,
                        Comparison {
                            page,
                            version: stored.version,
                            is_same,
                        },
                    );
                }
            }
        }
        Ok(comparisons)
    }

    /// Text that the database cannot hold would fail its whole group's commit, so it stays out of the queue.
    pub(super) async fn check_encoding(&self, pages: &[NewPage]) -> Result<(), Rejection> {
        let Some(encoding) = self.store.narrow_encoding() else {
            return Ok(());
        };
        let mut characters = Vec::new();
        let mut first_use = HashMap::new();
        for (index, page) in pages.iter().enumerate() {
            let metadata = page
                .metadata
                .as_ref()
                .map_or("", |metadata| metadata.json().get());
            for character in page.name.as_str().chars().chain(metadata.chars()) {
                if !character.is_ascii() && !first_use.contains_key(&character) {
                    first_use.insert(character, index);
                    characters.push(character);
                }
            }
        }
        if characters.is_empty() {
            return Ok(());
        }
        let Some(character) = self.store.first_unstorable(&characters).await? else {
            return Ok(());
        };
        let index = first_use[&character];
        Err(Rejection::Unstorable {
            index,
            in_name: pages[index].name.as_str().contains(character),
            character,
            encoding: encoding.into(),
        })
    }
}
