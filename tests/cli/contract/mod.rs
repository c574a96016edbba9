//! Tests of what is promised across releases: the interface, the stored formats, and the commands in the manual.

pub mod fixtures;
pub mod interface;
pub mod manual;
mod trace;
