//! Encryption with age, and what an encrypted set still says of itself in clear.

pub mod keys;
pub mod redaction;
