//! Gives a staged cluster the config that it will recover and run with.
//!
//! Settings that only the recovery needs go into a file in the recovery folder, which is removed afterwards. Settings
//! that have to last are appended to `postgresql.auto.conf`.

use std::fs;
use std::io::Write;
use std::path::Path;

use super::replay::ReplayPlan;
use super::required_limits::RequiredLimits;
use super::service;
use super::upstream::Upstream;
use crate::engine::postgres::Detail;
use crate::engine::postgres::cluster::config_file::{self, Values};
use crate::engine::postgres::cluster::layout::{CONFIG_FOLDER, List, RECOVERY_CONFIG, SAVED_SETTINGS};
use crate::engine::postgres::cluster::limits::{self, Limits};
use crate::engine::postgres::cluster::settings;
use crate::engine::postgres::file_names::AUTO_CONF;
use crate::engine::postgres::wal::record::WalLevel;
use crate::engine::{ExpectedRecovery, Recovery, RecoveryEnd};
use crate::error::{IoContext, Result};
use crate::model::words;
use crate::sys::durable;

const MAIN: &str = "postgresql.conf";

/// Appends text to a file, which is created if it is missing.
pub fn append(path: &Path, text: &str) -> Result<()> {
    let mut file = durable::private_file().create(true).append(true).open(path).or_cannot("write", path)?;
    file.write_all(text.as_bytes()).or_cannot("write", path)
}

/// All that the config of a staged cluster depends on.
pub struct Setup<'a> {
    pub staged: &'a Path,
    pub list: &'a List,
    pub detail: &'a Detail,
    pub recovery: &'a Recovery<'a>,
    pub replay: &'a ReplayPlan,
    /// The primary to stream from, if the cluster is to be a standby.
    pub upstream: Option<Upstream>,
}

fn as_lines(title: &str, limits: &Limits) -> String {
    settings::lines(title, limits.iter().map(|(name, limit)| (name.as_str(), limit.to_string())))
}

impl Setup<'_> {
    pub fn configure(&self, expected_recovery: &mut ExpectedRecovery) -> Result<()> {
        let Self { staged, detail, recovery, .. } = *self;
        if recovery.is_in_place {
            let on_source = detail.config_file.as_deref().map(Path::new);
            expected_recovery.config_file = service::outside_config(recovery.destination, detail.version, on_source);
            expected_recovery.notes.extend(self.changed_since_backup());
        }
        self.write_missing_files(expected_recovery)?;
        let main = expected_recovery.config_file.clone().unwrap_or_else(|| staged.join(MAIN));
        let configured = config_file::read(&[&main, &staged.join(AUTO_CONF)]);

        let required = RequiredLimits::of(&detail.settings, detail.version, staged, recovery.logs, self.replay);
        let mut lasting = self.raised_settings(&required, &configured, expected_recovery);
        if !self.replay.created.is_empty() || self.list.folders.iter().any(|name| name.starts_with("pg_tblspc/")) {
            let allowed = [("allow_in_place_tablespaces", "on".to_owned())];
            lasting += &settings::lines("tablespaces may lie inside the data directory", allowed);
        }
        if !recovery.is_in_place {
            let text = String::from_utf8_lossy(&fs::read(&main).or_cannot("read", &main)?).into_owned();
            append(&main, &settings::path_overrides(&text, recovery.destination))?;
            let isolation = settings::isolation(&detail.settings, recovery.destination);
            lasting += &isolation.lines;
            expected_recovery.connect = Some(isolation.conninfo);
        }
        let mut temporary = settings::clean_up();
        let mut for_replay = required.for_replay;
        if let Some(upstream) = &self.upstream {
            for (name, limit) in &upstream.limits {
                limits::raise(&mut for_replay, name, *limit);
            }
            lasting += &settings::standby(&upstream.conninfo);
            lasting += &as_lines("limits of the primary", &limits::above(&for_replay, &configured, detail.version));
            expected_recovery.notes.extend(upstream.note.clone());
            if !recovery.is_in_place {
                let danger =
                    "if the primary is on this machine, create no tablespace for as long as this standby is in use";
                expected_recovery.notes.push(format!("{danger}: both would write to its files"));
            }
        } else {
            let pauses = recovery.ending == RecoveryEnd::Pause;
            temporary += &settings::recovery(self.replay.stop, expected_recovery.timeline, pauses);
            temporary += &as_lines("limits for replay", &limits::above(&for_replay, &configured, detail.version));
        }
        append(&staged.join(RECOVERY_CONFIG), &temporary)?;
        append(&staged.join(AUTO_CONF), &format!("{lasting}\ninclude_if_exists = '{RECOVERY_CONFIG}'\n"))?;
        self.write_signal()
    }

    /// Writes the signal file for a recovery or a standby, and removes the other, which an earlier try may have left.
    fn write_signal(&self) -> Result<()> {
        for (name, is_for_standby) in [("recovery.signal", false), ("standby.signal", true)] {
            if is_for_standby == self.upstream.is_some() {
                durable::write(&self.staged.join(name), b"")?;
            } else {
                durable::remove(&self.staged.join(name))?;
            }
        }
        Ok(())
    }

    fn has(&self, name: &str) -> bool {
        self.list.files.iter().any(|file| file.name == name)
    }

    /// Writes the config files that the base lacks, so that a plain `pg_ctl start` works and has the right settings.
    fn write_missing_files(&self, expected_recovery: &mut ExpectedRecovery) -> Result<()> {
        let saved = |name: &str| fs::read_to_string(self.staged.join(CONFIG_FOLDER).join(name)).ok();
        let main = match &expected_recovery.config_file {
            Some(file) => pointer_to(file),
            None => settings::stand_in(self.source_settings(saved(MAIN), saved(SAVED_SETTINGS))),
        };
        if !self.has(MAIN) && expected_recovery.config_file.is_none() && self.recovery.is_in_place {
            expected_recovery.notes.push(format!(
                "no config on this machine names this data directory, so the source's settings are in its {MAIN}"
            ));
        }
        let copy_of = |name: &str, otherwise: &str| {
            format!("{}as on the source\n{}", settings::MARK, saved(name).as_deref().unwrap_or(otherwise))
        };
        for (name, text) in [
            (MAIN, main),
            (AUTO_CONF, String::new()),
            ("pg_hba.conf", copy_of("pg_hba.conf", "local all all peer\n")),
            ("pg_ident.conf", copy_of("pg_ident.conf", "")),
        ] {
            if !self.has(name) {
                durable::write(&self.staged.join(name), text.as_bytes())?;
            }
        }
        Ok(())
    }

    /// Merges what the base knows of the source's settings. Only the saved file has the settings of extensions that
    /// were not loaded, and only the server's own list has the settings from included files.
    fn source_settings(&self, saved_file: Option<String>, saved_list: Option<String>) -> Values {
        let mut values = Values::from_iter(saved_file.unwrap_or_default().lines().filter_map(config_file::parse_line));
        values.extend(saved_list.and_then(|text| serde_json::from_str::<Values>(&text).ok()).unwrap_or_default());
        values.extend(self.detail.settings.clone());
        values
    }

    /// The lines that bring the config up to what the source had at the target.
    fn raised_settings(
        &self,
        required: &RequiredLimits,
        configured: &Values,
        expected_recovery: &mut ExpectedRecovery,
    ) -> String {
        let mut limits = limits::above(&required.at_target, configured, self.detail.version);
        // A config outside the data directory is today's, and the operator may have lowered its limits on purpose.
        let is_todays = expected_recovery.config_file.is_some();
        limits.retain(|name, _| !is_todays || limits::is_needed_by_data(name));
        let mut raised = Values::from_iter(limits.into_iter().map(|(name, limit)| (name, limit.to_string())));
        let is_logical = self.replay.parameters.last().is_some_and(|last| last.wal_level == WalLevel::Logical);
        if is_logical && !is_todays && configured.get("wal_level").is_none_or(|level| level != "logical") {
            raised.insert("wal_level".to_owned(), "logical".to_owned());
        }
        if raised.is_empty() {
            return String::new();
        }
        let named = Vec::from_iter(raised.iter().map(|(name, value)| format!("{name} = {value}")));
        expected_recovery.notes.push(format!("{AUTO_CONF} now has {}, as the source had by then", words::list(&named)));
        settings::lines(
            "raised after the base was taken",
            raised.iter().map(|(name, value)| (name.as_str(), value.clone())),
        )
    }

    /// A note on the config files that have changed since the base. No WAL records such changes, so the restore undoes
    /// them.
    fn changed_since_backup(&self) -> Option<String> {
        let differs = |name: &&str| {
            let present = fs::read(self.recovery.destination.join(name)).ok();
            self.has(name) && present.is_some_and(|bytes| Some(bytes) != fs::read(self.staged.join(name)).ok())
        };
        let names = Vec::from_iter([MAIN, AUTO_CONF, "pg_hba.conf", "pg_ident.conf"].into_iter().filter(differs));
        if names.is_empty() {
            return None;
        }
        Some(format!(
            "the config is the backup's; compare {} with the displaced one's, which differs",
            words::list(&names)
        ))
    }
}

/// A config that includes `file`, which lies outside the data directory, and names the files beside it.
fn pointer_to(file: &Path) -> String {
    let mut paths = Vec::new();
    for (setting, name) in [("hba_file", "pg_hba.conf"), ("ident_file", "pg_ident.conf")] {
        let path = file.with_file_name(name);
        if path.exists() {
            paths.push((setting, path.to_string_lossy().into_owned()));
        }
    }
    paths.push(("include", file.to_string_lossy().into_owned()));
    settings::lines("this cluster's config is outside its data directory", paths)
}
