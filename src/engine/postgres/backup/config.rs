//! Backs up the config files that lie outside the data directory, as they do on Debian.

use std::path::Path;

use crate::engine::postgres::cluster::access::Access;
use crate::engine::postgres::cluster::layout::{CONFIG_FILES, CONFIG_FOLDER, SAVED_SETTINGS};
use crate::engine::postgres::cluster::settings;
use crate::engine::postgres::server::session::Server;
use crate::model::FileInfo;

const LARGEST_CONFIG: u64 = 4 << 20;

/// The path of the config file that `setting` names, if that is outside the data directory.
pub fn outside_path(server: &Server, setting: &str) -> Option<String> {
    let root = server.setting("data_directory").unwrap_or_default();
    server.setting(setting).filter(|path| !Path::new(path).starts_with(root)).map(str::to_owned)
}

/// Whether an earlier restore wrote the file to stand for a file outside. Such a file is left out, since a later
/// restore must not take it for the config.
pub fn is_stand_in(primary: &Access, file: &FileInfo) -> bool {
    let is_unused = CONFIG_FILES
        .iter()
        .any(|(setting, name)| *name == file.name && outside_path(&primary.server, setting).is_some());
    is_unused && matches!(primary.files().text(&file.name), Ok(Some(text)) if text.starts_with(settings::MARK))
}

/// Reads the config files outside the data directory. Returns the name of each in the base, and its contents.
pub fn read_outside(primary: &Access, warnings: &mut Vec<String>) -> Vec<(String, Vec<u8>)> {
    let mut files = Vec::new();
    for (setting, name) in CONFIG_FILES {
        let Some(path) = outside_path(&primary.server, setting) else { continue };
        match primary.files().read(&path, 0, LARGEST_CONFIG) {
            Ok(Some(bytes)) => files.push((format!("{CONFIG_FOLDER}/{name}"), bytes)),
            // The server can run without this file.
            Ok(None) if setting == "hosts_file" => {}
            _ => warnings
                .push(format!("{path} is not in the backup: it is outside the data directory and cannot be read")),
        }
    }
    if outside_path(&primary.server, "config_file").is_some() {
        let text = serde_json::json!(primary.server.configured).to_string();
        files.push((format!("{CONFIG_FOLDER}/{SAVED_SETTINGS}"), text.into_bytes()));
    }
    files
}
