//! Gives a staged cluster the config that it will recover and run with.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::needs::Needs;
use super::replay::Course;
use super::service;
use super::upstream::Upstream;
use crate::engine::postgres::Detail;
use crate::engine::postgres::cluster::config_file::Values;
use crate::engine::postgres::cluster::layout::{CONFIG_FOLDER, List, RECOVERY_CONFIG, SAVED_SETTINGS};
use crate::engine::postgres::cluster::limits::Limits;
use crate::engine::postgres::cluster::{config_file, limits, settings};
use crate::engine::postgres::file_names::AUTO;
use crate::engine::postgres::wal::record::WalLevel;
use crate::engine::{ExpectedRecovery, Recovery, RecoveryEnd};
use crate::error::{IoContext, Result};
use crate::model::words;
use crate::sys::durable;

const MAIN: &str = "postgresql.conf";

pub fn append(path: &Path, text: &str) -> Result<()> {
    durable::private_file()
        .create(true)
        .append(true)
        .open(path)
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .or_cannot("write", path)
}

pub struct Setup<'a> {
    pub staged: &'a Path,
    pub list: &'a List,
    pub detail: &'a Detail,
    pub recovery: &'a Recovery<'a>,
    pub course: &'a Course,
    /// For a standby.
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
        let configured = config_file::read(&[&main, &staged.join(AUTO)]);

        let needs = Needs::of(&detail.settings, detail.version, staged, recovery.logs, self.course);
        let mut lasting = self.raised_settings(&needs, &configured, expected_recovery);
        if !self.course.created.is_empty() || self.list.folders.iter().any(|name| name.starts_with("pg_tblspc/")) {
            let allowed = [("allow_in_place_tablespaces", "on".to_owned())];
            lasting += &settings::lines("tablespaces may lie inside the data directory", allowed);
        }
        if !recovery.is_in_place {
            let text = String::from_utf8_lossy(&fs::read(&main).or_cannot("read", &main)?).into_owned();
            append(&main, &settings::own_paths(&text, recovery.destination))?;
            let (isolation, how) = settings::isolation(&detail.settings, recovery.destination);
            lasting += &isolation;
            expected_recovery.connect = Some(how);
        }
        let mut passing = settings::clean_up();
        let mut for_replay = needs.on_the_way;
        if let Some(upstream) = &self.upstream {
            upstream.limits.iter().for_each(|(name, limit)| limits::raise(&mut for_replay, name, *limit));
            lasting += &settings::standby(&upstream.conninfo);
            lasting += &as_lines("limits of the primary", &limits::above(&for_replay, &configured, detail.version));
            expected_recovery.notes.extend(upstream.note.clone());
            if !recovery.is_in_place {
                let danger =
                    "if the primary is on this machine, create no tablespace for as long as this standby is in use";
                expected_recovery.notes.push(format!("{danger}: both would write to its files"));
            }
        } else {
            passing += &settings::recovery(
                self.course.stop,
                expected_recovery.timeline,
                recovery.ending == RecoveryEnd::Pause,
            );
            passing += &as_lines("limits for replay", &limits::above(&for_replay, &configured, detail.version));
        }
        append(&staged.join(RECOVERY_CONFIG), &passing)?;
        append(&staged.join(AUTO), &format!("{lasting}\ninclude_if_exists = '{RECOVERY_CONFIG}'\n"))?;
        self.write_signal()
    }

    /// An earlier try may have left the other one.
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
        self.list.files.iter().any(|(own, ..)| own == name)
    }

    /// So that a plain `pg_ctl start` works too, with the right settings.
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
            (AUTO, String::new()),
            ("pg_hba.conf", copy_of("pg_hba.conf", "local all all peer\n")),
            ("pg_ident.conf", copy_of("pg_ident.conf", "")),
        ] {
            if !self.has(name) {
                durable::write(&self.staged.join(name), text.as_bytes())?;
            }
        }
        Ok(())
    }

    /// The saved file alone has the settings of extensions that were not loaded, and the server's own list alone has
    /// those from included files.
    fn source_settings(&self, saved_file: Option<String>, saved_list: Option<String>) -> Values {
        let mut values = Values::from_iter(saved_file.unwrap_or_default().lines().filter_map(config_file::parse_line));
        values.extend(saved_list.and_then(|text| serde_json::from_str::<Values>(&text).ok()).unwrap_or_default());
        values.extend(self.detail.settings.clone());
        values
    }

    /// The lines that bring the config up to what the source had at the target.
    fn raised_settings(&self, needs: &Needs, configured: &Values, expected_recovery: &mut ExpectedRecovery) -> String {
        let mut limits = limits::above(&needs.at_target, configured, self.detail.version);
        // A config outside the data directory is today's, and the operator may have lowered them on purpose.
        let is_todays = expected_recovery.config_file.is_some();
        limits.retain(|name, _| !is_todays || limits::holds_data(name));
        let mut raised = Values::from_iter(limits.into_iter().map(|(name, limit)| (name, limit.to_string())));
        let is_logical = self.course.parameters.last().is_some_and(|last| last.wal_level == WalLevel::Logical);
        if is_logical && !is_todays && configured.get("wal_level").is_none_or(|level| level != "logical") {
            raised.insert("wal_level".to_owned(), "logical".to_owned());
        }
        if raised.is_empty() {
            return String::new();
        }
        let named = Vec::from_iter(raised.iter().map(|(name, value)| format!("{name} = {value}")));
        expected_recovery.notes.push(format!("{AUTO} now has {}, as the source had by then", words::list(&named)));
        settings::lines(
            "raised after the base was taken",
            raised.iter().map(|(name, value)| (name.as_str(), value.clone())),
        )
    }

    /// No WAL records a change to the config, so the restore undoes those that were made since the base.
    fn changed_since_backup(&self) -> Option<String> {
        let differs = |name: &&str| {
            let present = fs::read(self.recovery.destination.join(name)).ok();
            self.has(name) && present.is_some_and(|bytes| Some(bytes) != fs::read(self.staged.join(name)).ok())
        };
        let names = Vec::from_iter([MAIN, AUTO, "pg_hba.conf", "pg_ident.conf"].into_iter().filter(differs));
        (!names.is_empty()).then(|| {
            format!(
                "the config is the backup's; compare {} with the displaced one's, which differs",
                words::list(&names)
            )
        })
    }
}

/// A config that stands for the one outside.
fn pointer_to(file: &Path) -> String {
    let text = |path: PathBuf| path.to_string_lossy().into_owned();
    let beside = [("hba_file", "pg_hba.conf"), ("ident_file", "pg_ident.conf")];
    let beside = beside.into_iter().map(|(setting, name)| (setting, file.with_file_name(name)));
    let present = beside.filter(|(_, path)| path.exists()).map(|(setting, path)| (setting, text(path)));
    settings::lines(
        "this cluster's config is outside its data directory",
        present.chain([("include", text(file.to_owned()))]),
    )
}
