//! Tests that run seeded random histories, and compare lastset with a model that is too simple to be wrong.

pub mod dead_media;
pub mod following;
mod lifetimes;
pub mod postgresql;
