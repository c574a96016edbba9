//! Describes the items of a set for its manifest.

use crate::error::Result;
use crate::media::Packed;
use crate::model::{Content, Item, SetHead};
use crate::ops::Workspace;

/// Joins the contents with the places that they were packed to. A batch gets the list of its generations, so that a
/// scan knows the time of each.
pub fn describe_items(
    workspace: &Workspace,
    head: &SetHead,
    contents: Vec<Content>,
    packed: Vec<Packed>,
) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    for (mut content, packed) in contents.into_iter().zip(packed) {
        if let Content::Log(log) = &mut content {
            workspace.catalog.add_waypoints(&head.source, log)?;
        }
        items.push(packed.into_item(content, head.layout()));
    }
    Ok(items)
}
