//! What a restore is asked to do.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::env::Env;
use crate::durable;
use crate::engine::{Ending, Relocation};
use crate::error::{Error, Result};
use crate::model::{Capabilities, EngineKind, SetId, Target, words};
use crate::ops::plan::Query;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    #[serde(flatten)]
    pub query: Query,
    /// Whether the target was typed, rather than left to its default.
    #[serde(skip)]
    pub names_target: bool,
    pub into: Option<PathBuf>,
    pub overwrite: bool,
    pub accept_data_loss: bool,
    pub mount: bool,
    pub ending: Ending,
    /// For SQLite: all other tables are left out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tables: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tablespace_map: Vec<Relocation>,
    /// Nobody keeps the result.
    #[serde(skip)]
    pub is_drill: bool,
}

impl Options {
    fn ending_flag(&self) -> Option<&'static str> {
        match self.ending {
            Ending::Promote => None,
            Ending::Pause => Some("--pause"),
            Ending::Standby => Some("--standby"),
        }
    }

    fn tablespace_flags(&self) -> Vec<String> {
        let escaped = |path: &Path| path.to_string_lossy().replace('=', "\\=");
        let flag = |Relocation { old, new }: &Relocation| {
            format!("--tablespace-map {}", words::shell(format!("{}={}", escaped(old), escaped(new))))
        };
        self.tablespace_map.iter().map(flag).collect()
    }

    /// The flags that would repeat a restore in place, other than `--overwrite`. Each has a space before it.
    pub(super) fn flags_in_place(&self) -> String {
        let mut flags = self.tablespace_flags();
        flags.extend(self.ending_flag().map(str::to_owned));
        if self.accept_data_loss {
            flags.push("--accept-data-loss".to_owned());
        }
        if self.mount {
            flags.push("--mount".to_owned());
        }
        let own: String = flags.iter().map(|flag| format!(" {flag}")).collect();
        self.query.flags() + &own
    }

    /// Refuses those that are for another engine.
    pub(super) fn check_for(&self, engine: EngineKind) -> Result<()> {
        let Capabilities { restores_tables, recovers_in_server, .. } = engine.capabilities();
        if !self.tables.is_empty() && (!restores_tables || self.into.is_none()) {
            let hint = if restores_tables {
                "Give --into DIR."
            } else {
                "Leave out --table. For single files of a tree there is --path."
            };
            return Err(Error::usage("--table takes tables of an SQLite source into a new file").hint(hint));
        }
        let postgres_flag = self.ending_flag().or((!self.tablespace_map.is_empty()).then_some("--tablespace-map"));
        if let Some(flag) = postgres_flag.filter(|_| !recovers_in_server) {
            return Err(
                Error::usage(format!("{flag} is for PostgreSQL, and this is a {engine} source")).hint("Leave it out.")
            );
        }
        Ok(())
    }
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

/// Joins this call with what an earlier one left in staging. Returns the flags that hold although they were not repeated.
pub fn take_up(env: &mut Env, options: &Options, mode: Mode) -> Vec<String> {
    let mut options = Options { into: options.into.as_deref().map(durable::resolve), ..options.clone() };
    let earlier = std::mem::take(&mut env.options);
    let mut kept = Vec::new();
    match mode {
        Mode::Planned => (env.by_hand, env.trees) = Default::default(),
        // Leftovers of a planned restore would be replayed without having been chosen.
        Mode::Set { .. } if env.by_hand.is_none() => (env.bases, env.logs) = Default::default(),
        // What was said with an earlier set still holds: above all --into, or this would be a restore in place.
        Mode::Set { .. } | Mode::Recover => {
            let earlier_tablespace_flags = earlier.tablespace_flags();
            if options.ending == Ending::Promote {
                kept.extend(earlier.ending_flag().map(str::to_owned));
                options.ending = earlier.ending;
            }
            if let Some(into) = earlier.into.as_ref().filter(|_| options.into.is_none()) {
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
            for (flag, own, before) in [
                ("--overwrite", &mut options.overwrite, earlier.overwrite && options.into == earlier.into),
                ("--accept-data-loss", &mut options.accept_data_loss, earlier.accept_data_loss),
                ("--mount", &mut options.mount, earlier.mount),
                ("--no-live-logs", &mut options.query.no_live_logs, earlier.query.no_live_logs),
            ] {
                kept.extend((before && !std::mem::replace(own, true)).then(|| flag.to_owned()));
            }
            options.query.timeline = options.query.timeline.or(earlier.query.timeline);
            options.query.without.extend(earlier.query.without);
        }
    }
    // It stands in for --overwrite, so it holds only for the restore that set it.
    env.is_swapping &= mode == Mode::Recover && options.into == earlier.into;
    options.query.no_uncollected_logs = options.ending == Ending::Standby;
    env.options = options;
    kept
}
