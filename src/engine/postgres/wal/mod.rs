//! WAL: how it is read and checked, collected from a server, and kept among the live logs.

pub mod archive;
pub mod collect;
pub mod continuity;
pub mod describe;
pub mod record;
pub mod scanner;
pub mod store;
pub mod timeline;
pub mod uncollected;
mod undone;
