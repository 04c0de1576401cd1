//! The checks of a list of pages that need the database. They run before the list is queued, so
//! that the writer need not wait for them.

use std::collections::HashMap;

use super::current::CurrentState;
use super::draft::{ContentComparison, NewFile};
use super::rejection::Rejection;
use crate::page::{Name, NewPage};
use crate::store::{MAX_IDS_PER_QUERY, Store};

/// Compares each requested content with the stored content of the live page of the same name. The
/// result is keyed by index in `pages`, and leaves out pages with nothing to compare.
pub async fn compare_contents(
    store: &dyn Store,
    current: &CurrentState,
    pages: &[NewPage],
) -> Result<HashMap<usize, ContentComparison>, Rejection> {
    let mut comparisons = HashMap::new();
    let with_content: Vec<usize> = (0..pages.len())
        .filter(|index| pages[*index].content.is_some())
        .collect();
    for indices in with_content.chunks(MAX_IDS_PER_QUERY) {
        let state = current.view().state;
        let mut holders = Vec::new();
        for &index in indices {
            let holder = state
                .page_named(pages[index].name.as_str())
                .filter(|page| page.content.version() > 0);
            holders.extend(holder.map(|page| (index, page.id)));
        }
        if holders.is_empty() {
            tokio::task::coop::consume_budget().await;
            continue;
        }
        let ids: Vec<_> = holders.iter().map(|(_, id)| *id).collect();
        let stored: HashMap<_, _> = store.contents(&ids).await?.into_iter().collect();
        for (index, page) in holders {
            if let (Some(stored), Some(asked)) = (stored.get(&page), &pages[index].content) {
                let is_same = stored.bytes == asked.bytes && stored.media_type == asked.media_type;
                comparisons.insert(
                    index,
                    ContentComparison {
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

/// Rejects pages whose name or metadata has a character that the database's encoding cannot hold.
/// Such text would fail the commit of its whole group, so it must stay out of the queue.
pub async fn check_encoding(store: &dyn Store, pages: &[NewPage]) -> Result<(), Rejection> {
    let Some(encoding) = store.narrow_encoding() else {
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
    let Some(character) = store.first_unstorable(&characters).await? else {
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

/// Rejects files whose path has a character that the database's encoding cannot hold.
pub async fn check_path_encoding(store: &dyn Store, files: &[&NewFile]) -> Result<(), Rejection> {
    let strand = |file: &&NewFile| NewPage::new(Name::from(&file.path), file.window);
    let strands: Vec<_> = files.iter().map(strand).collect();
    check_encoding(store, &strands).await
}
