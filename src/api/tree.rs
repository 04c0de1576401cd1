//! Part of a channel's lace tree.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::slots::PageRef;

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TreeQuery {
    /// With `offset`, the node to start from. The root has period 1.
    #[param(minimum = 1, default = 1)]
    pub period: Option<u32>,
    #[param(default = 0)]
    pub offset: Option<u32>,
    /// How many levels to give below that node.
    #[param(minimum = 1, maximum = 32, default = 8)]
    pub depth: Option<u64>,
    /// The `next_from` of a node that had too many children to list at once.
    pub from: Option<u32>,
}

#[derive(Serialize, ToSchema)]
pub struct Tree {
    pub channel: u32,
    pub revision: u64,
    pub root: TreeNode,
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum NodeKind {
    Split,
    Page,
    Open,
}

/// The slots that equal `offset` modulo `period`.
#[derive(Serialize, ToSchema)]
pub struct TreeNode {
    pub kind: NodeKind,
    pub period: u32,
    pub offset: u32,
    /// Open siblings in a row are given as one node. Otherwise 1.
    pub count: u32,
    pub page: Option<PageRef>,
    /// If that page is a strand, the id of its file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<u64>,
    /// The number of children of a split.
    pub arity: Option<u32>,
    /// Null for a leaf, and for a split where the answer was cut: ask again from that node.
    #[schema(no_recursion)]
    pub children: Option<Vec<TreeNode>>,
    /// Set if there are more children than are listed.
    pub next_from: Option<u32>,
}
