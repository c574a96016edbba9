//! Seeded histories, each against a model that is too simple to be wrong.

pub mod dead_media;
pub mod lifetimes;
pub mod postgresql;
