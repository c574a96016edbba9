//! The restore of a tree: which contents it needs, where those wait, and how they are put in place.

pub mod content_store;
pub mod displaced;
pub mod install;
pub mod needs;
pub mod place;
pub mod receiver;
pub mod search;
pub mod selection;
