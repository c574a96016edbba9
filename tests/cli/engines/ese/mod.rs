//! ESE, as far as it goes without the real engine.

pub mod backup;
pub mod inspect;
