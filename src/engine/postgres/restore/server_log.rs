//! The log of a server that lastset has started. A paused recovery and a standby's stream show nowhere else without a
//! login, and the roles of a restored cluster are not ours to count on.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crate::engine::postgres::cluster::settings;

/// Only the end of a log is read.
const TAIL: u64 = 1 << 20;

pub struct ServerLog {
    root: PathBuf,
    pub path: PathBuf,
    /// The size of the file before the server was started.
    earlier: u64,
}

/// The settings under which the messages can be found and understood.
pub fn readable() -> String {
    let values = [("lc_messages", "C"), ("log_destination", "stderr"), ("log_min_messages", "warning")];
    settings::lines("so that lastset can follow the log", values.map(|(name, value)| (name, value.to_owned())))
}

fn tail(path: &Path, from: u64) -> std::io::Result<String> {
    let mut file = File::open(path)?;
    let start = from.max(file.metadata()?.len().saturating_sub(TAIL));
    file.seek(SeekFrom::Start(start))?;
    let mut bytes = Vec::new();
    file.take(TAIL).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

impl ServerLog {
    /// Notes where the log ends now, so it has to be called before the server is started.
    pub fn new(root: &Path, path: &Path) -> Self {
        Self { root: root.to_owned(), path: path.to_owned(), earlier: path.metadata().map_or(0, |file| file.len()) }
    }

    /// What the server has written since it was started, to its output and then to its log collector.
    fn text(&self) -> String {
        let files = std::fs::read_to_string(self.root.join("current_logfiles")).unwrap_or_default();
        let collector = files.lines().find_map(|line| line.strip_prefix("stderr ")).map(|name| self.root.join(name));
        let collected =
            collector.filter(|path| path.is_file()).and_then(|path| tail(&path, 0).ok()).unwrap_or_default();
        // The collector's file may have come along in the backup, with the lines of earlier servers.
        let since_start = collected.rfind("starting PostgreSQL").map_or(&collected[..], |start| &collected[start..]);
        tail(&self.path, self.earlier).unwrap_or_default() + since_start
    }

    /// The last line that has any of these texts.
    pub fn last_of(&self, texts: &[&str]) -> Option<String> {
        self.text().lines().rfind(|line| texts.iter().any(|text| line.contains(text))).map(str::to_owned)
    }

    /// The likeliest reason why the server, or one of its processes, has stopped.
    pub fn likely_error(&self) -> String {
        let text = self.text();
        // Clients that came too early are turned away with such a line too.
        let is_fatal = |line: &&str| {
            (line.contains("FATAL") || line.contains("PANIC")) && !line.contains("the database system is")
        };
        text.lines().find(is_fatal).or(text.lines().last()).unwrap_or("it wrote no log").to_owned()
    }
}
