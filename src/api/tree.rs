//! The wire types for browsing a channel's lace tree, which shows how its slots are divided.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::slots::PageRef;

/// The query parameters that choose which part of a channel's tree to give.
#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TreeQuery {
    /// The period of the node to start from. The root has period 1.
    #[param(minimum = 1, default = 1)]
    pub period: Option<u32>,
    /// The offset of the node to start from. The root has offset 0.
    #[param(default = 0)]
    pub offset: Option<u32>,
    /// How many levels to give below the starting node.
    #[param(minimum = 1, maximum = 32, default = 8)]
    pub depth: Option<u64>,
    /// The `next_from` of a node that had too many children to list at once.
    pub from: Option<u32>,
}

/// Part of a channel's tree, which shows how the channel's slots are divided among pages.
#[derive(Serialize, ToSchema)]
pub struct Tree {
    pub channel: u32,
    /// The revision of the schedule that the answer was read from.
    pub revision: u64,
    pub root: TreeNode,
}

/// The use of a tree node's slots: `split` among its children, taken by a `page`, or `open` for a
/// new page.
#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum NodeKind {
    Split,
    Page,
    Open,
}

/// A node of a channel's tree. It stands for the slots that equal `offset` modulo `period`.
#[derive(Serialize, ToSchema)]
pub struct TreeNode {
    pub kind: NodeKind,
    pub period: u32,
    pub offset: u32,
    /// How many nodes this entry stands for. It is 1, except that open siblings in a row are given
    /// as one entry.
    pub count: u32,
    /// The page that has the node's slots. Null unless `kind` is `page`.
    pub page: Option<PageRef>,
    /// The id of the file that the node's page carries, if that page is a strand.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<u64>,
    /// The number of children of a split.
    pub arity: Option<u32>,
    /// The children of a split. Null for a leaf, and for a split at which the answer was cut off:
    /// ask again from that node.
    #[schema(no_recursion)]
    pub children: Option<Vec<TreeNode>>,
    /// Set if the node has more children than are listed. Ask again from this node, with this value
    /// as `from`.
    pub next_from: Option<u32>,
}
