//! Changes a config. The existing text keeps its comments and order.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, Item, Key, Table, TableLike, Value};
use tracing::debug;

use super::origin::Origin;
use super::{Config, text};
use crate::error::{IoContext, Result};
use crate::sys::durable;

const NEW_CONFIG: &str =
    "# Relative paths count from this file.\nstate = \"state\"  # the catalog, live logs and staging\n";

const LOG_COPIES: &str = "log_copies = 2  # a log stays on this disk until it is on two media\n";

pub struct Editor {
    path: PathBuf,
    text: String,
    changed: bool,
}

impl Editor {
    /// Opens the config, or starts one if there is none.
    pub fn open(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).or_cannot("find", path)?;
        let exists = path.exists();
        let text = if exists { text::read(&path)? } else { NEW_CONFIG.to_owned() };
        Ok(Self { path, text, changed: !exists })
    }

    /// The config as it stands with the additions so far.
    pub fn config(&self) -> Result<Config> {
        Config::parse(&self.path, &self.text)
    }

    pub fn add_sqlite_source(&mut self, name: &str, databases: &[PathBuf]) {
        let databases: Array = databases.iter().map(|path| self.path_value(path)).collect();
        self.append("sources", name, &format!("engine = \"sqlite\"\ndatabases = {databases}\n{LOG_COPIES}"));
    }

    pub fn add_files_source(&mut self, name: &str, paths: &[PathBuf]) {
        let paths: Array = paths.iter().map(|path| self.path_value(path)).collect();
        self.append(
            "sources",
            name,
            &format!("engine = \"files\"\npaths = {paths}\nexclude = []  # as in .gitignore\n"),
        );
    }

    pub fn add_postgres_source(&mut self, name: &str, url: &str, data_dir: Option<&Path>) {
        let data_dir = data_dir.map(|path| format!("data_dir = {}\n", self.path_value(path))).unwrap_or_default();
        self.append(
            "sources",
            name,
            &format!("engine = \"postgres\"\nurl = {}\n{data_dir}{LOG_COPIES}", Value::from(url)),
        );
    }

    pub fn add_disk_pool(&mut self, name: &str, folder: &Path) {
        self.append("pools", name, &format!("kind = \"disk\"\npath = {}\n", self.path_value(folder)));
    }

    pub fn add_tape_pool(&mut self, name: &str, drive: &Path, changer: Option<&Path>) {
        let changer = changer.map(|path| format!("changer = {}\n", self.path_value(path))).unwrap_or_default();
        self.append("pools", name, &format!("kind = \"tape\"\ndrive = {}\n{changer}", self.path_value(drive)));
    }

    pub fn add_bucket_pool(&mut self, name: &str, url: &str, endpoint: Option<&str>) {
        let endpoint = endpoint.map(|address| format!("endpoint = {}\n", Value::from(address))).unwrap_or_default();
        self.append("pools", name, &format!("kind = \"s3\"\nbucket = {}\n{endpoint}", Value::from(url)));
    }

    /// Adds the job if it is new. A key with no values is removed, and a replaced key keeps its comments.
    pub fn set_job(&mut self, name: &str, keys: &[(&str, Vec<String>)]) -> Result<()> {
        self.change("jobs", |jobs| {
            let Some(job) = jobs.entry(name).or_insert(toml_edit::table()).as_table_like_mut() else { return };
            for (key, values) in keys {
                let key = if *key == "source" && job.contains_key("sources") { "sources" } else { *key };
                set_key(job, key, values);
            }
        })
    }

    /// Writes down the pool of each backup job. A job may leave its pool out only while the config has just one.
    pub fn pin_pools(&mut self, config: &Config) -> Result<()> {
        if config.pools.len() != 1 {
            return Ok(());
        }
        for job in config.jobs.iter().filter(|job| job.kind.backup().is_some()) {
            self.set_job(&job.name, &[("pool", Vec::from_iter(job.pool.clone()))])?;
        }
        Ok(())
    }

    pub fn remove_job(&mut self, name: &str) -> Result<()> {
        self.change("jobs", |jobs| {
            jobs.remove(name);
        })
    }

    pub fn set_recipients(&mut self, pool: &str, keys: &[String]) -> Result<()> {
        self.change("pools", |pools| {
            if let Some(pool) = pools.get_mut(pool).and_then(Item::as_table_like_mut) {
                pool.insert("recipients", Item::Value(Value::Array(keys.iter().collect())));
            }
        })
    }

    /// Applies `change` to the table `group`, which is `jobs` or `pools`.
    fn change(&mut self, group: &str, change: impl FnOnce(&mut dyn TableLike)) -> Result<()> {
        let origin = Origin { path: &self.path, text: &self.text };
        let mut document: DocumentMut = self.text.parse().map_err(|cause| origin.syntax_error(&cause))?;
        let mut parent = Table::new();
        parent.set_implicit(true);
        if let Some(table) = document.entry(group).or_insert(Item::Table(parent)).as_table_like_mut() {
            change(table);
        }
        self.text = document.to_string();
        self.changed = true;
        Ok(())
    }

    fn append(&mut self, group: &str, name: &str, body: &str) {
        self.text = format!("{}\n\n[{group}.{}]\n{body}", self.text.trim_end(), Key::new(name));
        self.changed = true;
    }

    /// A path that lies below the config is written as relative, so that the two can move together.
    fn path_value(&self, path: &Path) -> Value {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let text = path.strip_prefix(durable::parent(&self.path)).unwrap_or(&path).to_string_lossy();
        if text.is_empty() || text.starts_with('~') { format!("./{text}").into() } else { text.as_ref().into() }
    }

    /// Returns whether anything had to be written.
    pub fn save(self) -> Result<bool> {
        if !self.changed {
            return Ok(false);
        }
        let path = durable::resolve(&self.path);
        let before = fs::metadata(&path).ok();
        durable::create_folder(durable::parent(&path))?;
        durable::write(&path, self.text.as_bytes())?;
        debug!(path = %path.display(), "wrote the config");
        if let Some(before) = before {
            // Only root may give a file away, and nobody else needs to.
            let _ = chown(&path, Some(before.uid()), Some(before.gid()));
            fs::set_permissions(&path, before.permissions()).or_cannot("set the permissions of", &path)?;
        }
        Ok(true)
    }
}

/// Sets a key and keeps its comments, or with no values removes the key.
fn set_key(table: &mut dyn TableLike, key: &str, values: &[String]) {
    let mut value = match values {
        [] => {
            table.remove(key);
            return;
        }
        [only] => Value::from(only),
        several => Value::Array(several.iter().collect()),
    };
    if let Some(old) = table.get_mut(key).and_then(Item::as_value_mut) {
        *value.decor_mut() = old.decor().clone();
        *old = value;
    } else {
        table.insert(key, Item::Value(value));
    }
}
