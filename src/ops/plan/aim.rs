//! The point that a target stands for, and what is known of how far the logs go there.

use serde::Serialize;

use crate::model::{Point, Stream, Target, Timestamp};

#[derive(Clone, Default)]
pub struct Aim {
    pub point: Point,
    /// Whether the target lies inside that generation rather than at its end.
    pub is_within: bool,
    /// Set if the logs are not known to go as far as the target.
    pub cutoff: Option<Cutoff>,
    /// Where replay ends, if that is not the target as it was typed.
    pub stop: Option<Target>,
    /// The time of that stop, if the catalog knows it better than the end of the generation.
    pub time: Option<Timestamp>,
    /// The base has to be consistent before this generation.
    pub base_before: Option<u64>,
    pub warning: Option<String>,
}

/// Where a restore has to stop short although no generation is missing.
#[derive(Clone, Debug, Serialize)]
pub struct Cutoff {
    /// Every commit up to this time is restored.
    pub time: Option<Timestamp>,
    pub reason: String,
}

/// An aim at the end of a generation.
pub(super) fn at_end(stream: &Stream, number: u64) -> Aim {
    Aim { point: Point { stream: stream.id, number }, ..Aim::default() }
}
