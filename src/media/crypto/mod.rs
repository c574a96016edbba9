//! Encryption with age, and the redaction of the metadata that an encrypted set shows in clear.

pub mod keys;
pub mod redaction;
