//! A place in the history of a source.

use serde::{Deserialize, Serialize};

use crate::model::StreamName;

pub type StreamId = i64;

/// The state of a source once a generation has been replayed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Point {
    pub stream: StreamId,
    pub number: u64,
}

/// A point as it is kept outside the catalog, whose numbers for streams change when it is rebuilt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NamedPoint {
    #[serde(flatten)]
    pub stream: StreamName,
    pub generation: u64,
}

pub type SetId = i64;
