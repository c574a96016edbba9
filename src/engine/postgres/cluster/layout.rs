//! Which of a cluster's files belong in a base, and the list that closes each base.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::{Deserialize, Serialize, Serializer};

use super::files::Files;
use super::page::{FORKS, PageId};
use crate::error::Result;
use crate::model::FileInfo;

pub const CONTROL: &str = "global/pg_control";
pub const LIST: &str = "lastset_base.json";
/// The folder for copies of the config files that are kept outside the data directory.
pub const CONFIG_FOLDER: &str = "lastset_config";
/// A file in [`CONFIG_FOLDER`] with the settings that the server had from all its config files, in JSON.
pub const SAVED_SETTINGS: &str = "settings.json";
/// The setting that names each config file, and the file's usual name. The last is new in version 19.
pub const CONFIG_FILES: [(&str, &str); 4] = [
    ("config_file", "postgresql.conf"),
    ("hba_file", "pg_hba.conf"),
    ("ident_file", "pg_ident.conf"),
    ("hosts_file", "pg_hosts.conf"),
];
/// The WAL and the settings of a restored cluster, until its recovery ends.
pub const RECOVERY_FOLDER: &str = "lastset_wal";
pub const RECOVERY_CONFIG: &str = "lastset_wal/recovery.conf";
/// Where a server that lastset starts, or advises to start, writes its log.
pub const LOG: &str = "lastset-recovery.log";

/// The manual's list of folders whose contents are left out.
const EMPTIED: [&str; 8] =
    ["pg_wal", "pg_replslot", "pg_dynshmem", "pg_notify", "pg_serial", "pg_snapshots", "pg_stat_tmp", "pg_subtrans"];
/// A file or folder whose name begins with one of these is left out, wherever it lies.
const LEFT_OUT_PREFIXES: [&str; 4] = ["pgsql_tmp", "pg_internal.init", "lost+found", ".lastset"];
/// These paths are left out.
const LEFT_OUT: [&str; 14] = [
    LOG,
    "postmaster.pid",
    "postmaster.opts",
    "backup_label",
    "backup_manifest",
    "tablespace_map",
    "recovery.signal",
    "standby.signal",
    "postgresql.auto.conf.tmp",
    "current_logfiles.tmp",
    CONTROL,
    LIST,
    CONFIG_FOLDER,
    RECOVERY_FOLDER,
];

/// The last file of a base. Its digest is the base's.
#[derive(Default, Serialize, Deserialize)]
pub struct List {
    pub folders: Vec<String>,
    pub files: Vec<ListedFile>,
    /// The location that each tablespace had, by its OID.
    pub tablespaces: BTreeMap<String, String>,
}

/// A file of a base. It is stored as the array `[name, size, crc]`.
#[derive(Deserialize)]
#[serde(from = "(String, u64, u32)")]
pub struct ListedFile {
    pub name: String,
    pub size: u64,
    /// The CRC-32 of the contents.
    pub crc: u32,
}

impl From<(String, u64, u32)> for ListedFile {
    fn from((name, size, crc): (String, u64, u32)) -> Self {
        Self { name, size, crc }
    }
}

impl Serialize for ListedFile {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.name, self.size, self.crc).serialize(serializer)
    }
}

/// Whether `path` has the name of the folder that this version makes in a tablespace's location.
pub fn is_version_folder(path: impl AsRef<Path>, version: u32) -> bool {
    let name = path.as_ref().file_name().unwrap_or_default().to_string_lossy();
    name.starts_with(&format!("PG_{version}_"))
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// What the name of a relation's file says, as in `16384_fsm.2`.
struct RelationFile<'a> {
    number: &'a str,
    fork: &'a str,
    segment: u32,
}

fn relation(name: &str) -> Option<RelationFile<'_>> {
    let (stem, segment) = name.split_once('.').unwrap_or((name, "0"));
    let (number, fork) = stem.split_once('_').unwrap_or((stem, ""));
    let segment = segment.parse().ok()?;
    (is_number(number) && FORKS.contains(&fork)).then_some(RelationFile { number, fork, segment })
}

/// The id of the first page in a relation's file. None for a file that is not made of pages.
pub fn first_page(path: &str, pages_per_file: u32) -> Option<PageId> {
    const DEFAULT_TABLESPACE: &str = "1663";
    const SHARED_TABLESPACE: &str = "1664";
    let (tablespace, database, name) = match path.split('/').collect::<Vec<_>>()[..] {
        ["global", name] => (SHARED_TABLESPACE, "0", name),
        ["base", database, name] => (DEFAULT_TABLESPACE, database, name),
        ["pg_tblspc", tablespace, _, database, name] => (tablespace, database, name),
        _ => return None,
    };
    let file = relation(name)?;
    Some(PageId {
        tablespace: tablespace.parse().ok()?,
        database: database.parse().ok()?,
        relation: file.number.parse().ok()?,
        fork: FORKS.iter().position(|fork| *fork == file.fork)? as u8,
        block: file.segment.checked_mul(pages_per_file)?,
    })
}

/// Whether the name is that of a temporary relation's file, such as `t3_16384`.
fn is_temporary(name: &str) -> bool {
    let Some((backend, rest)) = name.strip_prefix('t').and_then(|rest| rest.split_once('_')) else { return false };
    is_number(backend) && relation(rest).is_some()
}

/// Whether the file holds the contents of an unlogged relation, which recovery resets from its init fork. `unlogged`
/// has the numbers of the relations in its folder that have such a fork.
fn is_unlogged_data(path: &str, name: &str, unlogged: &BTreeSet<&str>) -> bool {
    first_page(path, 0).is_some()
        && relation(name).is_some_and(|file| file.fork != "init" && unlogged.contains(file.number))
}

/// Lists the folders and the files of a base, except for `pg_control`. `source_of` says where each folder is read, and
/// `version` keeps out other clusters that share a tablespace. `inner_locations` are the locations of tablespaces
/// inside the data directory, whose files are reached through `pg_tblspc` as well.
pub fn walk<'a>(
    source_of: impl Fn(&str) -> Files<'a>,
    version: u32,
    inner_locations: &[String],
) -> Result<(Vec<String>, Vec<FileInfo>)> {
    let mut folders = Vec::new();
    let mut files = Vec::new();
    let mut waiting = vec![String::new()];
    while let Some(folder) = waiting.pop() {
        let entries = source_of(&folder).list(&folder)?;
        let unlogged: BTreeSet<&str> = entries.iter().filter_map(|entry| entry.name.strip_suffix("_init")).collect();
        let is_tablespace = folder.strip_prefix("pg_tblspc/").is_some_and(is_number);
        for entry in &entries {
            let name = &entry.name;
            let path = if folder.is_empty() { name.clone() } else { format!("{folder}/{name}") };
            let is_other_version = is_tablespace && !is_version_folder(name, version);
            let is_reached_by_link = inner_locations.contains(&folder) && is_version_folder(name, version);
            if LEFT_OUT.contains(&path.as_str())
                || LEFT_OUT_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
                || is_temporary(name)
                || is_other_version
                || is_reached_by_link
                || is_unlogged_data(&path, name, &unlogged)
            {
                continue;
            }
            if !entry.is_folder {
                files.push(FileInfo { name: path, size: entry.size, modified: entry.modified });
                continue;
            }
            if !EMPTIED.contains(&path.as_str()) {
                waiting.push(path.clone());
            }
            folders.push(path);
        }
    }
    folders.push("pg_wal/archive_status".to_owned());
    Ok((folders, files))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_file_is_stored_as_an_array() {
        let text = r#"{"folders":["base"],"files":[["PG_VERSION",3,7]],"tablespaces":{}}"#;
        let list: List = serde_json::from_str(text).unwrap();
        assert_eq!(list.files[0].size, 3);
        assert_eq!(serde_json::to_string(&list).unwrap(), text);
    }
}
