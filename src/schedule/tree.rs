//! One channel's tree.
//!
//! A node of period p with r children sends slot s to child `(s / p) mod r`. The children are kept
//! as a binary trie over their indices, in which a run of open siblings is a single node. So a
//! node with a billion children costs no more than its pages do, and open siblings merge by the
//! same rule at every level. Nodes are shared between clones and copied on write.

use triomphe::Arc;

use super::splits::Splits;
use super::types::{PageId, Period, Slot};

#[derive(Clone, Debug, Default)]
pub enum Tree {
    #[default]
    Open,
    Page(PageId),
    /// A node with `arity` children, in two halves; or, with arity 1, the halves of a run of
    /// siblings.
    Fork {
        arity: u32,
        halves: Arc<[Tree; 2]>,
    },
}

/// The `count` siblings of one period at `offset`, `offset + step`, ...
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub period: Period,
    pub offset: u32,
    pub count: u32,
    step: u32,
}

impl Run {
    const ROOT: Self = Self {
        period: Period::ONE,
        offset: 0,
        count: 1,
        step: 1,
    };

    fn halves(self, arity: u32) -> [Self; 2] {
        let all = match self.period.times(arity) {
            Some(period) if arity > 1 => Self {
                period,
                count: arity,
                step: self.period.get(),
                ..self
            },
            _ => self,
        };
        let left = all.count / 2;
        [
            Self { count: left, ..all },
            Self {
                offset: all.offset + left * all.step,
                count: all.count - left,
                ..all
            },
        ]
    }
}

/// One slot's way down from the root.
#[derive(Clone, Copy)]
struct Way {
    /// The run of siblings that the descent has reached.
    run: Run,
    /// Which of the run's siblings holds the slot, and how often that one has come round before it.
    sibling: u32,
    turns: u64,
}

impl Way {
    fn to(slot: u64) -> Self {
        Self {
            run: Run::ROOT,
            sibling: 0,
            turns: slot,
        }
    }

    /// Goes into the half of a fork that holds the slot. Returns its index, and the other half.
    fn step(&mut self, arity: u32) -> (usize, Run) {
        (self.turns, self.sibling) = match u64::from(arity) {
            1 => (self.turns, self.sibling),
            // Most nodes have two children, and a division would be most of the time that a walk
            // takes.
            2 => (self.turns / 2, (self.turns % 2) as u32),
            arity => (self.turns / arity, (self.turns % arity) as u32),
        };
        let [left, right] = self.run.halves(arity);
        if self.sibling < left.count {
            self.run = left;
            (0, right)
        } else {
            self.sibling -= left.count;
            self.run = right;
            (1, left)
        }
    }
}

/// A change to the runs of open leaves, which the forest indexes.
pub enum RunChange {
    Opened(Run),
    Closed(Run),
}

impl Tree {
    /// Gives `page` the leaf that `splits` and `offset` lead to. `None` if the tree has another
    /// shape or a page on the way, and then nothing has changed.
    pub fn insert(
        &mut self,
        splits: &Splits,
        offset: u32,
        page: PageId,
        mut note: impl FnMut(RunChange),
    ) -> Option<()> {
        let mut node = self;
        let mut way = Way::to(offset.into());
        let mut arities = splits.arities().iter().copied();
        let mut growing = false;
        loop {
            if !growing && matches!(node, Self::Open) {
                growing = true;
                note(RunChange::Closed(way.run));
            }
            let next_arity = if way.run.count > 1 {
                Some(1)
            } else {
                arities.next()
            };
            let Some(wanted) = next_arity else {
                if !growing {
                    return None;
                }
                *node = Self::Page(page);
                return Some(());
            };
            let (side, other) = way.step(wanted);
            if growing {
                note(RunChange::Opened(other));
                *node = Self::Fork {
                    arity: wanted,
                    halves: Arc::default(),
                };
            }
            match node {
                Self::Fork { arity, halves } if *arity == wanted => {
                    node = &mut Arc::make_mut(halves)[side]
                }
                _ => return None,
            }
        }
    }

    /// Opens the leaf that holds slot `offset`, and merges siblings that are then all open.
    pub fn remove(&mut self, offset: u32, mut note: impl FnMut(RunChange)) {
        self.remove_below(Way::to(offset.into()), &mut note);
    }

    fn remove_below(&mut self, mut way: Way, note: &mut impl FnMut(RunChange)) {
        if let Self::Fork { arity, halves } = self {
            let (side, other) = way.step(*arity);
            let halves = Arc::make_mut(halves);
            halves[side].remove_below(way, note);
            match (&halves[side], &halves[1 - side]) {
                (Self::Open, Self::Open) => note(RunChange::Closed(other)),
                (Self::Open, _) => {
                    note(RunChange::Opened(way.run));
                    return;
                }
                _ => return,
            }
        }
        *self = Self::Open;
    }

    pub fn root(&self) -> Node<'_> {
        Node {
            tree: self,
            run: Run::ROOT,
        }
    }

    /// The nodes from the root to the leaf that holds `slot`.
    fn descent(&self, slot: Slot) -> impl Iterator<Item = Node<'_>> {
        let mut way = Way::to(slot.0);
        std::iter::successors(Some(self.root()), move |node| match node.tree {
            Self::Fork { arity, halves } => {
                let (side, _) = way.step(*arity);
                Some(Node {
                    tree: &halves[side],
                    run: way.run,
                })
            }
            _ => None,
        })
    }

    pub fn page_at(&self, slot: Slot) -> Option<PageId> {
        self.descent(slot).last()?.page()
    }

    /// The period of the leaf that holds `slot`, if that is open.
    pub fn open_period_at(&self, slot: Slot) -> Option<Period> {
        let leaf = self.descent(slot).last()?;
        matches!(leaf.tree, Self::Open).then_some(leaf.run.period)
    }

    /// Every run of open leaves below the root.
    pub fn open_runs(&self) -> impl Iterator<Item = Run> {
        let mut nodes: Vec<Node> = self.root().children(0).collect();
        std::iter::from_fn(move || {
            loop {
                let node = nodes.pop()?;
                match node.tree {
                    Self::Open => return Some(node.run),
                    Self::Page(_) => {}
                    Self::Fork { .. } => nodes.extend(node.children(0)),
                }
            }
        })
    }

    /// The splits that lead to the leaf that holds slot `offset`.
    pub fn splits_to(&self, offset: u32) -> Splits {
        let mut splits = Splits::root();
        for arity in self.descent(Slot(offset.into())).filter_map(Node::arity) {
            splits.push(arity);
        }
        splits
    }

    /// The node with this period and offset. For an open leaf, the run that it is in.
    pub fn find(&self, period: Period, offset: u32) -> Option<Node<'_>> {
        let mut nodes = self.descent(Slot(offset.into()));
        nodes.find(|node| {
            node.run.period == period && offset < period.get() && !node.is_halved_run()
        })
    }
}

/// A node as the paper draws it, or a run of open leaves.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    tree: &'a Tree,
    pub run: Run,
}

impl<'a> Node<'a> {
    pub fn page(self) -> Option<PageId> {
        match self.tree {
            Tree::Page(page) => Some(*page),
            _ => None,
        }
    }

    /// The number of children, unless this is a leaf.
    pub fn arity(self) -> Option<u32> {
        match self.tree {
            Tree::Fork { arity, .. } => Some(*arity),
            _ => None,
        }
    }

    fn is_halved_run(self) -> bool {
        self.arity() == Some(1)
    }

    /// The children whose offset is `from` or more, in the order that they go on air.
    pub fn children(self, from: u32) -> impl Iterator<Item = Node<'a>> {
        let halves = |node: Self| match node.tree {
            Tree::Fork { arity, halves } => {
                let runs = node.run.halves(*arity);
                vec![
                    Node {
                        tree: &halves[1],
                        run: runs[1],
                    },
                    Node {
                        tree: &halves[0],
                        run: runs[0],
                    },
                ]
            }
            _ => Vec::new(),
        };
        let mut stack = halves(self);
        std::iter::from_fn(move || {
            loop {
                let node = stack.pop()?;
                if node.run.offset + (node.run.count - 1) * node.run.step < from {
                    continue;
                }
                if !node.is_halved_run() {
                    return Some(node);
                }
                stack.extend(halves(node));
            }
        })
    }
}
