//! A persistent sorted set for what there is one of for each page.
//!
//! imbl serves everywhere else. Its nodes have a fixed size and are half empty when keys only
//! rise, as ids do, which doubles the memory of a page. This B-tree's nodes are as large as what
//! they hold. It drops empty nodes and merges none, so memory still follows the items.
//!
//! triomphe's `Arc` has no weak count, so it sees that a node is unshared without an atomic write.

use std::fmt;

use triomphe::Arc;

use super::types::PageId;

/// The most items in a node.
const ITEMS: usize = 58;
/// The most children. Copying a node touches each child's count, so these are fewer.
const CHILDREN: usize = 16;
/// A node's room grows by this many at a time.
const GROWTH: usize = 4;

pub trait Keyed: Clone {
    type Key: Ord + Copy;

    fn key(&self) -> Self::Key;
}

impl Keyed for PageId {
    type Key = Self;

    fn key(&self) -> Self {
        *self
    }
}

#[derive(Clone)]
enum Node<T: Keyed> {
    Items(Arc<Vec<T>>),
    /// Each child has its keys from its own bound up to the next child's. The first one's bound is
    /// not used.
    Children(Arc<Vec<(T::Key, Node<T>)>>),
}

/// A persistent set of items, sorted by their keys. Cloning is O(1).
#[derive(Clone)]
pub struct Sorted<T: Keyed> {
    root: Node<T>,
    len: usize,
}

impl<T: Keyed> Default for Sorted<T> {
    fn default() -> Self {
        Self {
            root: Node::Items(Arc::default()),
            len: 0,
        }
    }
}

impl<T: Keyed> fmt::Debug for Sorted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sorted")
            .field("len", &self.len)
            .finish_non_exhaustive()
    }
}

fn child_for<T: Keyed>(children: &[(T::Key, Node<T>)], key: T::Key) -> usize {
    children[1..].partition_point(|child| child.0 <= key)
}

/// Inserts, and returns the upper part if the node had to split. A node that overflows at its end
/// stays full.
fn put<E: Clone>(node: &mut Arc<Vec<E>>, width: usize, at: usize, entry: E) -> Option<Arc<Vec<E>>> {
    if at == width {
        return Some(Arc::new(vec![entry]));
    }
    let node = Arc::make_mut(node);
    if node.len() == node.capacity() {
        node.reserve_exact(GROWTH.min(width - node.len()).max(1));
    }
    node.insert(at, entry);
    if node.len() <= width {
        return None;
    }
    let upper = node.split_off(width / 2);
    // A copy has no spare room.
    *node = node.to_vec();
    Some(Arc::new(upper))
}

impl<T: Keyed> Node<T> {
    fn insert(&mut self, item: T) -> Option<(T::Key, Self)> {
        let key = item.key();
        match self {
            Self::Items(items) => {
                let at = items.partition_point(|other| other.key() < key);
                put(items, ITEMS, at, item).map(|upper| (upper[0].key(), Self::Items(upper)))
            }
            Self::Children(children) => {
                let at = child_for(children, key);
                let sibling = Arc::make_mut(children)[at].1.insert(item)?;
                put(children, CHILDREN, at + 1, sibling)
                    .map(|upper| (upper[0].0, Self::Children(upper)))
            }
        }
    }

    /// Removes the item with this key from under the node. Returns the item, and whether the node
    /// is now empty.
    fn remove(&mut self, key: T::Key) -> Option<(T, bool)> {
        match self {
            Self::Items(items) => {
                let at = items.binary_search_by_key(&key, T::key).ok()?;
                let mut rest = items.to_vec();
                let item = rest.remove(at);
                *items = Arc::new(rest);
                Some((item, items.is_empty()))
            }
            Self::Children(children) => {
                let at = child_for(children, key);
                let children = Arc::make_mut(children);
                let (item, emptied) = children[at].1.remove(key)?;
                if emptied {
                    children.remove(at);
                }
                Some((item, children.is_empty()))
            }
        }
    }

    fn get(&self, key: T::Key) -> Option<&T> {
        match self {
            Self::Items(items) => items.get(items.binary_search_by_key(&key, T::key).ok()?),
            Self::Children(children) => children[child_for(children, key)].1.get(key),
        }
    }

    /// The item with this key, to be changed in place. The item's key must stay as it is.
    fn get_mut(&mut self, key: T::Key) -> Option<&mut T> {
        match self {
            Self::Items(items) => {
                let at = items.binary_search_by_key(&key, T::key).ok()?;
                Arc::make_mut(items).get_mut(at)
            }
            Self::Children(children) => {
                let at = child_for(children, key);
                Arc::make_mut(children)[at].1.get_mut(key)
            }
        }
    }

    /// The first items above `key`, as far as they are in one node.
    fn run_after(&self, key: T::Key) -> Option<&[T]> {
        match self {
            Self::Items(items) => Some(&items[items.partition_point(|item| item.key() <= key)..])
                .filter(|run| !run.is_empty()),
            Self::Children(children) => children[child_for(children, key)..]
                .iter()
                .find_map(|child| child.1.run_after(key)),
        }
    }
}

impl<T: Keyed> Sorted<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Inserts an item. No item in the set may have the same key.
    pub fn insert(&mut self, item: T) {
        if let Some(sibling) = self.root.insert(item) {
            self.root = Node::Children(Arc::new(vec![(sibling.0, self.root.clone()), sibling]));
        }
        self.len += 1;
    }

    pub fn remove(&mut self, key: T::Key) -> Option<T> {
        let (item, emptied) = self.root.remove(key)?;
        self.len -= 1;
        if emptied {
            *self = Self::default();
        }
        Some(item)
    }

    pub fn get(&self, key: T::Key) -> Option<&T> {
        self.root.get(key)
    }

    /// The item with this key, to be changed in place. The item's key must stay as it is.
    pub fn get_mut(&mut self, key: T::Key) -> Option<&mut T> {
        self.root.get_mut(key)
    }

    /// The items whose key is above `key`, in order.
    pub fn after(&self, mut key: T::Key) -> impl Iterator<Item = &T> {
        let runs = std::iter::from_fn(move || {
            let run = self.root.run_after(key)?;
            key = run.last()?.key();
            Some(run)
        });
        runs.flatten()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_is_a_sorted_set_whose_clones_never_change() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut set = Sorted::default();
        let mut model = BTreeSet::new();
        let mut snapshots = Vec::new();
        let rising_then_falling = (20_000..28_000).chain((1..4_000).rev()).map(PageId);
        let mut keys: Vec<_> = rising_then_falling
            .chain((0..30_000).map(|_| PageId(rng.u64(1..30_000))))
            .collect();
        keys.extend(keys.clone().into_iter().rev());
        for (step, key) in keys.into_iter().enumerate() {
            assert_eq!(set.get(key), model.get(&key));
            match model.take(&key) {
                None => {
                    model.insert(key);
                    set.insert(key);
                }
                taken => assert_eq!(set.remove(key), taken),
            }
            assert!(
                set.after(key)
                    .take(3)
                    .eq(model.range(PageId(key.0 + 1)..).take(3))
            );
            if step % 5_000 == 0 {
                snapshots.push((set.clone(), model.clone()));
            }
        }
        assert!(set.len() == 0 && matches!(set.root, Node::Items(_)));
        assert!(
            snapshots
                .iter()
                .all(|(set, model)| set.len() == model.len() && set.after(PageId(0)).eq(model))
        );
    }
}
