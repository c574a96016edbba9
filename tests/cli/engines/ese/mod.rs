//! Tests of ESE support, as far as it can be tested without running the real engine.

pub mod backup;
pub mod inspect;
