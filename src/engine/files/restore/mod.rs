//! The restore of a tree: which contents it needs, where those wait, and how they are put in place.

pub mod content_store;
pub mod install;
pub mod needs;
mod off_limits;
pub mod place;
pub mod receiver;
pub mod search;
pub mod selection;
pub mod side_folders;
mod store_folder;
mod stored_bytes;
pub mod survey;
