//! `/v1/channels/{id}/tree`: a bounded part of a channel's lace tree.

use axum::extract::State;

use crate::api::problem::Problem;
use crate::api::slots::PageRef;
use crate::api::tree::{NodeKind, Tree, TreeNode, TreeQuery};
use crate::http::app::AppState;
use crate::http::json::Json;
use crate::http::params::{self, Query, bounded};
use crate::schedule::tree::Node;
use crate::schedule::{ChannelId, Period};
use crate::{limits, service};

/// Get a channel's lace tree
///
/// A node of period p with r children sends slot s to child `(s / p) mod r`. An answer has 1000
/// nodes at most, and 64 children to a node.
#[utoipa::path(get, path = "/v1/channels/{id}/tree", tag = "channels", params(("id" = u32, Path, minimum = 1), TreeQuery), responses(
    (status = 200, description = "Part of the tree", body = Tree),
    (status = 404, description = "`unknown_channel` or `unknown_node`"),
))]
pub async fn get_tree(
    State(app): AppState,
    id: ChannelId,
    Query(query): Query<TreeQuery>,
) -> Result<Json<Tree>, Problem> {
    let depth = bounded("depth", query.depth, 8, limits::TREE_DEPTH as usize)?;
    let state = app.service.current.view().state;
    let tree = &params::channel(&state, id)?.tree;
    let period = query.period.unwrap_or(1);
    let offset = query.offset.unwrap_or(0);
    let node = Period::new(period).and_then(|period| tree.find(period, offset)).ok_or_else(|| {
        Problem::not_found(
            "unknown_node",
            format!("channel {id} has no node of period {period} and offset {offset}; start from the root"),
        )
    })?;
    let root = describe(
        &state,
        node,
        query.from.unwrap_or(0),
        depth,
        limits::TREE_NODES - 1,
    );
    Ok(Json(Tree {
        channel: id.0,
        revision: state.revision,
        root,
    }))
}

/// Converts a node of a channel's tree to its JSON form, with its children from number `from` on,
/// down to `depth` levels. At most `budget` nodes below it are included, shared evenly among the
/// children that are split.
fn describe(
    state: &service::State,
    node: Node<'_>,
    from: u32,
    depth: usize,
    budget: usize,
) -> TreeNode {
    let page = node.page().and_then(|id| state.page(id));
    let arity = node.arity();
    let kind = if arity.is_some() {
        NodeKind::Split
    } else if page.is_some() {
        NodeKind::Page
    } else {
        NodeKind::Open
    };
    let period = node.run.period.get();
    let offset = node.run.offset;
    let count = node.run.count;
    let mut described = TreeNode {
        kind,
        period,
        offset,
        count,
        page: page.map(PageRef::from),
        file: page.and_then(|page| Some(page.life.file.as_ref()?.id)),
        arity,
        children: None,
        next_from: None,
    };
    if kind != NodeKind::Split || depth == 0 {
        return described;
    }
    let mut rest = node.children(from);
    let listed: Vec<_> = rest.by_ref().take(limits::TREE_CHILDREN).collect();
    let Some(budget) = budget.checked_sub(listed.len()) else {
        return described;
    };
    let share = budget
        / listed
            .iter()
            .filter(|child| child.arity().is_some())
            .count()
            .max(1);
    let mut children: Vec<TreeNode> = Vec::new();
    for child in listed {
        let child = describe(state, child, 0, depth - 1, share);
        match children.last_mut() {
            Some(run) if run.kind == NodeKind::Open && child.kind == NodeKind::Open => {
                run.count += child.count
            }
            _ => children.push(child),
        }
    }
    described.children = Some(children);
    described.next_from = rest.next().map(|child| child.run.offset);
    described
}
