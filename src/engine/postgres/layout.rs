//! Which of a cluster's files belong in a base, and the list that closes each base.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::files::Files;
use crate::error::Result;
use crate::model::FileInfo;

pub const CONTROL: &str = "global/pg_control";
pub const LIST: &str = "lastset_base.json";
/// Copies of config files that are kept outside the data directory.
pub const CONFIG_FOLDER: &str = "lastset_config";
/// The setting that names each config file, and the file's usual name. The last is new in version 19.
pub const CONFIG_FILES: [(&str, &str); 4] = [
    ("config_file", "postgresql.conf"),
    ("hba_file", "pg_hba.conf"),
    ("ident_file", "pg_ident.conf"),
    ("hosts_file", "pg_hosts.conf"),
];
/// The WAL and the settings of a restored cluster, until its recovery ends.
pub const RECOVERY_FOLDER: &str = "lastset_wal";

/// The manual's list of folders whose contents are left out.
const EMPTIED: [&str; 8] =
    ["pg_wal", "pg_replslot", "pg_dynshmem", "pg_notify", "pg_serial", "pg_snapshots", "pg_stat_tmp", "pg_subtrans"];
const LEFT_OUT: [&str; 13] = [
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
    /// Name, size and CRC-32.
    pub files: Vec<(String, u64, u32)>,
    /// The location that each tablespace had, by its OID.
    pub tablespaces: BTreeMap<String, String>,
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// A relation's file number, its fork and its segment, from a name like `16384_fsm.2`.
fn relation(name: &str) -> Option<(&str, &str, u32)> {
    let (stem, segment) = name.split_once('.').unwrap_or((name, "0"));
    let (number, fork) = stem.split_once('_').unwrap_or((stem, ""));
    Some((number, fork, segment.parse().ok()?))
        .filter(|_| is_number(number) && matches!(fork, "" | "fsm" | "vm" | "init"))
}

/// For a file that is made of pages: the OID of its database (`global` for shared ones) and its segment number.
pub fn paged(path: &str) -> Option<(&str, u32)> {
    match path.split('/').collect::<Vec<_>>()[..] {
        [database @ "global", name] | ["base", database, name] | ["pg_tblspc", _, _, database, name] => {
            Some((database, relation(name)?.2))
        }
        _ => None,
    }
}

/// All folders and files, except for `pg_control`. `version` keeps out other clusters that share a tablespace.
pub fn walk(files: Files, version: u32) -> Result<(Vec<String>, Vec<FileInfo>)> {
    let (mut folders, mut found, mut waiting) = (Vec::new(), Vec::new(), vec![String::new()]);
    while let Some(folder) = waiting.pop() {
        let entries = files.list(&folder)?;
        let unlogged: BTreeSet<&str> = entries.iter().filter_map(|entry| entry.name.strip_suffix("_init")).collect();
        let is_tablespace = folder.strip_prefix("pg_tblspc/").is_some_and(is_number);
        for entry in &entries {
            let (name, path) =
                (&entry.name, if folder.is_empty() { entry.name.clone() } else { format!("{folder}/{}", entry.name) });
            let is_temporary = name
                .strip_prefix('t')
                .and_then(|rest| rest.split_once('_'))
                .is_some_and(|(backend, rest)| is_number(backend) && relation(rest).is_some());
            if LEFT_OUT.contains(&path.as_str())
                || ["pgsql_tmp", "pg_internal.init", "lost+found", ".lastset"]
                    .iter()
                    .any(|start| name.starts_with(start))
                || is_temporary
                || is_tablespace && !name.starts_with(&format!("PG_{version}_"))
                || paged(&path)
                    .and(relation(name))
                    .is_some_and(|(number, fork, _)| fork != "init" && unlogged.contains(number))
            {
                continue;
            }
            if !entry.is_folder {
                found.push(FileInfo { name: path, size: entry.size, modified: entry.modified });
                continue;
            }
            waiting.extend((!EMPTIED.contains(&path.as_str())).then(|| path.clone()));
            folders.push(path);
        }
    }
    folders.push("pg_wal/archive_status".to_owned());
    Ok((folders, found))
}
