//! What a restore is asked to do.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::env::Env;
use crate::durable;
use crate::model::{SetId, Target};
use crate::ops::plan::Query;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    #[serde(flatten)]
    pub query: Query,
    pub into: Option<PathBuf>,
    pub overwrite: bool,
    pub accept_data_loss: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Planned,
    /// Stage one set, and recover only if it is the last.
    Set {
        set: SetId,
        last: bool,
    },
    /// Finish what `restore.env` describes.
    Recover,
}

/// Joins this call with what an earlier one left in staging.
pub fn take_up(env: &mut Env, options: &Options, mode: Mode) {
    let mut options = Options { into: options.into.as_deref().map(durable::resolve), ..options.clone() };
    if mode != Mode::Recover && env.installing.take().is_some() {
        // Some of them have already left for their destination.
        (env.bases, env.by_hand) = (Vec::new(), None);
    }
    match mode {
        Mode::Planned => env.by_hand = None,
        // Leftovers of a planned restore would be replayed without having been chosen.
        Mode::Set { .. } if env.by_hand.is_none() => (env.bases, env.logs) = Default::default(),
        // What was said with an earlier set still holds: above all --into, or this would be a restore in place.
        Mode::Set { .. } | Mode::Recover => {
            let earlier = std::mem::take(&mut env.options);
            let same_place = options.into.is_none() || options.into == earlier.into;
            options.overwrite |= earlier.overwrite && same_place;
            options.accept_data_loss |= earlier.accept_data_loss;
            options.into = options.into.or(earlier.into);
            options.query.no_live_logs |= earlier.query.no_live_logs;
            options.query.without.extend(earlier.query.without);
            if options.query.target == Target::Latest {
                options.query.target = earlier.query.target;
            }
            if options.query.databases.is_empty() {
                options.query.databases = earlier.query.databases;
            }
        }
    }
    env.options = options;
}
