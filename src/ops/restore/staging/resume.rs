//! Joins a call of `restore` or `recover` with what an earlier one has left in staging.

use crate::engine::RecoveryEnd;
use crate::model::{Target, words};
use crate::ops::restore_record::env::Env;
use crate::ops::restore_record::options::{Mode, Options};
use crate::sys::durable;

/// Puts the options of this call into `env`. Returns the earlier flags that hold although they were not repeated.
pub fn take_up(env: &mut Env, options: &Options, mode: Mode) -> Vec<String> {
    let mut options = Options { into: options.into.as_deref().map(durable::resolve), ..options.clone() };
    let earlier = std::mem::take(&mut env.options);
    let earlier_into = earlier.into.clone();
    let mut kept = Vec::new();
    match mode {
        Mode::Planned => {
            env.by_hand = None;
            env.trees.clear();
        }
        // Leftovers of a planned restore would be replayed without having been chosen.
        Mode::Set { .. } if env.by_hand.is_none() => {
            env.bases.clear();
            env.logs.clear();
            env.spans.clear();
        }
        // The flags given with an earlier set still hold: above all --into, or this would be a restore in place.
        Mode::Set { .. } | Mode::Recover => kept = inherit(&mut options, earlier),
    }
    // `is_swapping` stands in for --overwrite, so it holds only for the restore that set it.
    env.is_swapping &= mode == Mode::Recover && options.into == earlier_into;
    options.query.no_uncollected_logs = options.ending == RecoveryEnd::Standby;
    env.options = options;
    kept
}

/// Fills in what `options` leaves open from the `earlier` ones. Returns the flags to tell the operator about.
fn inherit(options: &mut Options, earlier: Options) -> Vec<String> {
    let mut kept = Vec::new();
    let earlier_tablespace_flags = earlier.tablespace_flags();
    if options.ending == RecoveryEnd::Promote {
        kept.extend(earlier.ending_flag().map(str::to_owned));
        options.ending = earlier.ending;
    }
    if let Some(into) = &earlier.into
        && options.into.is_none()
    {
        kept.push(format!("--into {}", words::shell(into)));
        options.into = Some(into.clone());
    }
    if !options.names_target && earlier.query.target != Target::Latest {
        kept.push(format!("--to {}", words::shell(earlier.query.target.to_string())));
        options.query.target = earlier.query.target;
    }
    if options.query.databases.is_empty() {
        kept.extend(earlier.query.databases.iter().map(|name| format!("--database {}", words::shell(name))));
        options.query.databases = earlier.query.databases;
    }
    if options.query.pool.is_none() {
        kept.extend(earlier.query.pool.iter().map(|pool| format!("--pool {}", words::shell(pool))));
        options.query.pool = earlier.query.pool;
    }
    if options.tables.is_empty() {
        kept.extend(earlier.tables.iter().map(|name| format!("--table {}", words::shell(name))));
        options.tables = earlier.tables;
    }
    if options.tablespace_map.is_empty() {
        kept.extend(earlier_tablespace_flags);
        options.tablespace_map = earlier.tablespace_map;
    }
    if options.query.paths.is_empty() {
        kept.extend(earlier.query.paths.iter().map(|path| format!("--path {}", words::shell(path.as_path()))));
        options.query.paths = earlier.query.paths;
    }

    let mut keep_switch = |flag: &str, is_on: &mut bool, was_on: bool| {
        if was_on && !*is_on {
            *is_on = true;
            kept.push(flag.to_owned());
        }
    };
    keep_switch("--overwrite", &mut options.overwrite, earlier.overwrite && options.into == earlier.into);
    keep_switch("--accept-data-loss", &mut options.accept_data_loss, earlier.accept_data_loss);
    keep_switch("--mount", &mut options.mount, earlier.mount);
    keep_switch("--no-live-logs", &mut options.query.no_live_logs, earlier.query.no_live_logs);
    options.query.timeline = options.query.timeline.or(earlier.query.timeline);
    options.query.without.extend(earlier.query.without);
    kept
}
