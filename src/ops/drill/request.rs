//! What a drill is asked to do.

use std::path::Path;

use crate::ops::plan::Query;

pub struct Request<'a> {
    pub source: &'a str,
    pub query: &'a Query,
    pub scratch: Option<&'a Path>,
    pub key: KeyUse,
}

/// What the drill is to make of the secret keys that the workspace has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyUse {
    /// The keys are there in case they are needed.
    IfNeeded,
    /// The operator has given a key, and is told if it was not needed.
    Offered,
    /// The operator wants to see that the key opens the backups.
    ToBeProved,
}
