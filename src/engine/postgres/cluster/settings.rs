//! The settings that make a restored data directory recover to its target, and keep a copy away from production.
//!
//! Values from a medium become settings only as quoted strings or as numbers.

use std::path::Path;

use super::config_file::{self, Values};
use super::layout::RECOVERY_FOLDER;
use super::limits::{LOGGED, UNLOGGED};
use crate::model::Lsn;

/// What each piece of config that lastset writes begins with.
pub const MARK: &str = "\n# lastset: ";

/// The names of the settings that every base records of its server.
pub fn recorded_names() -> impl Iterator<Item = &'static str> {
    let others = ["port", "listen_addresses", "unix_socket_directories", "wal_level", "shared_preload_libraries"];
    LOGGED.into_iter().chain(UNLOGGED).chain(others)
}

/// A piece of config: a marked title, and a line for each setting.
pub fn lines<'a>(title: &str, settings: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let quoted = |value: &str| value.replace('\\', "\\\\").replace('\'', "''").replace(['\n', '\r'], " ");
    let lines: String = settings.into_iter().map(|(name, value)| format!("{name} = '{}'\n", quoted(&value))).collect();
    format!("{MARK}{title}\n{lines}")
}

/// The source's settings, without those that would lead to its files.
pub fn stand_in(source: Values) -> String {
    const PATHS: [&str; 6] =
        ["data_directory", "config_file", "hba_file", "ident_file", "hosts_file", "external_pid_file"];
    let is_name = |name: &str| !name.is_empty() && name.chars().all(config_file::is_name_character);
    let is_wanted = |name: &str| is_name(name) && !PATHS.contains(&name) && !name.starts_with("include");
    let title = "the source's config was outside its data directory; a copy of it is in lastset_config";
    lines(title, source.iter().filter(|(name, _)| is_wanted(name)).map(|(name, value)| (name.as_str(), value.clone())))
}

/// Clears the settings that the source's config may have left from a recovery of its own. Only one kind of target may
/// be set, and clearing one has to come before setting another.
fn cleared() -> impl Iterator<Item = (&'static str, String)> {
    let names = [
        "recovery_target",
        "recovery_target_name",
        "recovery_target_time",
        "recovery_target_xid",
        "recovery_target_lsn",
        "archive_cleanup_command",
        "primary_conninfo",
        "primary_slot_name",
    ];
    names.into_iter().map(|name| (name, String::new())).chain([("recovery_min_apply_delay", "0".to_owned())])
}

/// Has the server remove the folder with the settings for its recovery when that ends.
pub fn clean_up() -> String {
    lines("the end of recovery", [("recovery_end_command", format!("rm -rf {RECOVERY_FOLDER}"))])
}

pub fn recovery(stop: Lsn, timeline: u32, pauses: bool) -> String {
    let mut settings = vec![
        ("recovery_target_lsn", stop.to_string()),
        ("recovery_target_inclusive", "on".into()),
        ("recovery_target_timeline", timeline.to_string()),
        ("recovery_target_action", if pauses { "pause" } else { "promote" }.into()),
        ("restore_command", format!("test -f {RECOVERY_FOLDER}/%f && cp {RECOVERY_FOLDER}/%f \"%p\"")),
    ];
    if pauses {
        settings.push(("hot_standby", "on".to_owned()));
    }
    lines("recovery", cleared().chain(settings))
}

pub fn standby(conninfo: &str) -> String {
    let settings = [("primary_conninfo", conninfo), ("recovery_target_timeline", "latest"), ("hot_standby", "on")];
    lines("this is a standby", cleared().chain(settings.map(|(name, value)| (name, value.to_owned()))))
}

/// What keeps a copy that is restored with `--into` away from production.
pub struct Isolation {
    pub lines: String,
    /// How to connect to the copy.
    pub conninfo: String,
}

pub fn isolation(source: &Values, destination: &Path) -> Isolation {
    let first = source.get("unix_socket_directories").and_then(|list| list.split(',').next()).map(str::trim);
    let folder = first.filter(|folder| folder.starts_with('/') && Path::new(folder).is_dir()).unwrap_or("/tmp");
    let source_port: u16 = source.get("port").and_then(|port| port.parse().ok()).unwrap_or(5432);
    // Ports are spread by folder, since another copy that has not been started yet holds no lock on its port.
    let spread = (crc32fast::hash(destination.as_os_str().as_encoded_bytes()) % 4000) as u16;
    let first_port = source_port.min(60_000) + 1 + spread;
    let is_free = |port: &u16| !Path::new(folder).join(format!(".s.PGSQL.{port}.lock")).exists();
    let port = (first_port..u16::MAX).find(is_free).unwrap_or(source_port);
    let settings = [
        ("archive_mode", "off"),
        ("port", &port.to_string()),
        ("listen_addresses", ""),
        ("unix_socket_directories", folder),
        ("ssl", "off"),
        ("external_pid_file", ""),
        ("log_directory", "log"),
        ("synchronous_standby_names", ""),
        // A subscription would use up changes that the running cluster is waiting for.
        ("max_logical_replication_workers", "0"),
    ];
    let title = "this is a copy; ALTER SYSTEM RESET these to put it into service";
    Isolation {
        lines: lines(title, settings.map(|(name, value)| (name, value.to_owned()))),
        conninfo: format!("host={folder} port={port}"),
    }
}

/// The lines that point a copy at its own files. A config that may name the running cluster's files has to be
/// overruled in that same file.
pub fn path_overrides(config: &str, destination: &Path) -> String {
    let leads_elsewhere =
        |name: &str| matches!(name, "data_directory" | "hba_file" | "ident_file") || name.starts_with("include");
    let names_paths = config.lines().filter_map(config_file::parse_line).any(|(name, _)| leads_elsewhere(&name));
    let path = |name: &str| destination.join(name).to_string_lossy().into_owned();
    let settings = [
        ("data_directory", destination.to_string_lossy().into_owned()),
        ("hba_file", path("pg_hba.conf")),
        ("ident_file", path("pg_ident.conf")),
    ];
    if names_paths { lines("this copy's own files", settings) } else { String::new() }
}
