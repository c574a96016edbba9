//! The restore of a tree: which contents it needs, where those wait, and how they are put in place.

pub mod content_store;
pub mod install;
mod names;
pub mod needs;
mod off_limits;
pub mod place;
pub mod receiver;
pub mod search;
pub mod selection;
mod store_folder;
mod stored_bytes;
pub mod survey;
