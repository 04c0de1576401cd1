//! Pages by id.

use std::sync::Arc;

use imbl::OrdMap;

use crate::page::Page;
use crate::schedule::PageId;

/// Ids that differ in these low bits alone share a block.
const BLOCK_BITS: u32 = 6;

/// A persistent map that keeps neighbouring pages in one allocation. Ids only rise, which would
/// leave each node of a plain B-tree half empty.
#[derive(Clone, Debug, Default)]
pub struct PageTable {
    blocks: OrdMap<u64, Arc<Vec<Page>>>,
}

impl PageTable {
    pub fn get(&self, id: PageId) -> Option<&Page> {
        let block = self.blocks.get(&(id.0 >> BLOCK_BITS))?;
        Some(&block[position(block, id)?])
    }

    pub fn get_mut(&mut self, id: PageId) -> Option<&mut Page> {
        let block = self.blocks.get_mut(&(id.0 >> BLOCK_BITS))?;
        let at = position(block, id)?;
        Some(&mut Arc::make_mut(block)[at])
    }

    /// Adds a page whose id is above all others.
    pub fn push(&mut self, page: Page) {
        let block = Arc::make_mut(self.blocks.entry(page.id.0 >> BLOCK_BITS).or_default());
        // A copied block has no spare room, and doubling it would overshoot.
        block.reserve_exact((1 << BLOCK_BITS) - page.id.0 as usize % (1 << BLOCK_BITS));
        block.push(page);
    }

    pub fn remove(&mut self, id: PageId) -> Option<Page> {
        let key = id.0 >> BLOCK_BITS;
        let block = Arc::make_mut(self.blocks.get_mut(&key)?);
        let page = block.remove(position(block, id)?);
        block.shrink_to_fit();
        if block.is_empty() {
            self.blocks.remove(&key);
        }
        Some(page)
    }

    /// The pages with an id above `id`, in order.
    pub fn after(&self, id: PageId) -> impl Iterator<Item = &Page> {
        let pages = self.blocks.range(id.0 >> BLOCK_BITS..).flat_map(|(_, block)| block.iter());
        pages.skip_while(move |page| page.id <= id)
    }
}

fn position(block: &[Page], id: PageId) -> Option<usize> {
    block.binary_search_by_key(&id, |page| page.id).ok()
}
