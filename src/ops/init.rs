//! `lastset init`: writes or extends the config, and makes the folders that it names.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Serialize;
use tracing::debug;

use super::state::availability;
use super::state::mounts;
use super::{Workspace, follow_owner};
use crate::config::edit::Editor;
use crate::config::{self, Address, BucketSettings, Config, Pool};
use crate::engine::{postgres, sqlite};
use crate::error::{Error, IoContext, Result};
use crate::media::{Backend, St};
use crate::sys::durable;

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub config: &'a Path,
    pub name: Option<&'a str>,
    pub sqlite: &'a [PathBuf],
    pub postgres: Option<&'a str>,
    pub files: &'a [PathBuf],
    pub disk: Option<&'a Path>,
    pub tape: Option<&'a Path>,
    pub changer: Option<&'a Path>,
    pub bucket: Option<&'a str>,
    pub endpoint: Option<&'a str>,
}

impl Request<'_> {
    fn names_a_pool(&self) -> bool {
        self.disk.is_some() || self.tape.is_some() || self.bucket.is_some()
    }
}

#[derive(Serialize)]
pub struct InitReport {
    pub config: String,
    pub config_written: bool,
    pub state: String,
    /// The source that this call is about, if any.
    pub source: Option<String>,
    pub sources: Vec<String>,
    pub pools: Vec<String>,
    pub folders_created: Vec<String>,
    pub warnings: Vec<String>,
}

pub fn init(request: &Request) -> Result<InitReport> {
    check_paths_are_utf8(request)?;
    let mut editor = Editor::open(request.config)?;
    let before = editor.config()?;
    before.check_retentions()?;
    let mut warnings = Vec::new();
    let source = match request.postgres {
        Some(url) => Some(add_postgres(&mut editor, &before, request.name, url, &mut warnings)?),
        None if !request.files.is_empty() => Some(add_files(&mut editor, &before, request)?),
        None if !request.sqlite.is_empty() => Some(add_sqlite(&mut editor, &before, request)?),
        None => None,
    };
    add_pools(&mut editor, &before, request)?;
    let config = editor.config()?;
    follow_owner(&config);

    // If something is named, the pools that were there are left alone: a folder may be missing because its disk is not
    // mounted.
    let is_bare = source.is_none() && !request.names_a_pool();
    let pools_to_set_up: Vec<&Pool> =
        config.pools.iter().filter(|pool| is_bare || before.pool(&pool.name).is_err()).collect();
    let mut folders_created = Vec::new();
    for folder in pools_to_set_up.iter().filter_map(|pool| pool.folder()).chain(request.disk) {
        if !folder.is_dir() {
            durable::create_folder(folder)?;
            debug!(path = %folder.display(), "created the folder of a pool");
            folders_created.push(folder.to_string_lossy().into_owned());
        }
    }
    for pool in &pools_to_set_up {
        if let Err(error) = Backend::of(&config, pool).probe_remote() {
            warnings.push(error.message);
        }
    }
    let workspace = Workspace::open(config.clone())?;
    for pool in pools_to_set_up {
        availability::note_mount_point(&workspace, pool)?;
    }
    // As with pools, a bare `init` takes the machine as it is now.
    if is_bare {
        for source in &config.sources {
            warnings.extend(mounts::forget_unmounted(&workspace, source)?);
        }
    }
    Ok(InitReport {
        config_written: editor.save()?,
        config: config.path.to_string_lossy().into_owned(),
        state: config.state.to_string_lossy().into_owned(),
        source,
        sources: config.sources.into_iter().map(|source| source.name).collect(),
        pools: config.pools.into_iter().map(|pool| pool.name).collect(),
        folders_created,
        warnings,
    })
}

fn check_paths_are_utf8(request: &Request) -> Result<()> {
    let source_paths = request.sqlite.iter().chain(request.files).map(PathBuf::as_path);
    let pool_paths = [request.disk, request.tape, request.changer].into_iter().flatten();
    match source_paths.chain(pool_paths).find(|path| path.to_str().is_none()) {
        Some(path) => {
            Err(Error::usage(format!("the name of {} is not UTF-8, so a config cannot hold it", path.display()))
                .hint("Rename it, or name a symbolic link to it."))
        }
        None => Ok(()),
    }
}

/// Adds the pools of the request that the config lacks. A config that would have no pool gets a folder beside it.
fn add_pools(editor: &mut Editor, before: &Config, request: &Request) -> Result<()> {
    if request.names_a_pool() {
        editor.pin_pools(before)?;
    }
    let default_folder = before.path.with_file_name("media");
    let needs_default = before.pools.is_empty() && !request.names_a_pool();
    let folder = if needs_default { Some(default_folder.as_path()) } else { request.disk };
    let is_new = |address: Address| before.pool_at(&address, None).is_none();
    if let Some(folder) = folder.filter(|folder| is_new(Address::Folder(folder))) {
        editor.add_disk_pool(&free_pool_name(before, "disk"), folder);
    }
    if let Some(drive) = request.tape.filter(|drive| is_new(Address::Drive(drive))) {
        St::check_node(drive)?;
        editor.add_tape_pool(&free_pool_name(before, "tape"), drive, request.changer);
    }
    if let Some(url) = request.bucket {
        let (bucket, prefix) = BucketSettings::split(url)
            .map_err(|cause| Error::usage(cause).hint("Write it like s3://BUCKET/FOLDER."))?;
        if is_new(Address::Url(BucketSettings::url_of(&bucket, &prefix))) {
            editor.add_bucket_pool(&free_pool_name(before, "s3"), url, request.endpoint);
        }
    }
    Ok(())
}

fn free_pool_name(config: &Config, kind: &str) -> String {
    let numbered = (2..).map(|number| format!("{kind}{number}"));
    std::iter::once(kind.to_owned()).chain(numbered).find(|name| config.pool(name).is_err()).unwrap_or_default()
}

fn add_sqlite(editor: &mut Editor, before: &Config, request: &Request) -> Result<String> {
    for path in request.sqlite {
        std::fs::File::open(path).or_cannot("open the database", path)?;
        if !sqlite::inspect::is_database(path) {
            return Err(Error::usage(format!("{} is not an SQLite database, or is still empty", path.display()))
                .hint("Name the database file itself, once its application has written to it."));
        }
    }
    let name = source_name(request.name, &request.sqlite[0].file_stem().unwrap_or_default().to_string_lossy())?;
    if is_new_source(before, &name, request.sqlite)? {
        editor.add_sqlite_source(&name, request.sqlite);
    }
    Ok(name)
}

fn add_files(editor: &mut Editor, before: &Config, request: &Request) -> Result<String> {
    for path in request.files {
        path.metadata().or_cannot("find", path)?;
    }
    let first = durable::resolve(&request.files[0]);
    let name = source_name(request.name, &first.file_name().unwrap_or("root".as_ref()).to_string_lossy())?;
    if is_new_source(before, &name, request.files)? {
        editor.add_files_source(&name, request.files);
    }
    Ok(name)
}

/// Whether the config lacks this source. It is an error if the name is taken by a source with other paths.
fn is_new_source(config: &Config, name: &str, paths: &[PathBuf]) -> Result<bool> {
    let real = |paths: &[PathBuf]| paths.iter().map(|path| durable::resolve(path)).collect::<BTreeSet<_>>();
    match config.source(name) {
        Ok(source) if real(&source.paths()) == real(paths) => Ok(false),
        Ok(_) => Err(name_taken(config, name)),
        Err(_) => Ok(true),
    }
}

fn add_postgres(
    editor: &mut Editor,
    before: &Config,
    name: Option<&str>,
    url: &str,
    warnings: &mut Vec<String>,
) -> Result<String> {
    if postgres::has_password(url)? {
        return Err(Error::usage("the url holds a password, which would be written to the config")
            .hint("Put it in ~/.pgpass or PGPASSWORD instead."));
    }
    let probe = postgres::probe(url)?;
    warnings.extend(probe.warnings);
    let name = source_name(name, probe.name.as_deref().unwrap_or("postgres"))?;
    match before.source(&name).map(|source| source.postgres()) {
        Ok(Some(known)) if known.url == url => {}
        Ok(_) => return Err(name_taken(before, &name)),
        Err(_) => editor.add_postgres_source(&name, url, probe.data_dir.as_deref()),
    }
    Ok(name)
}

/// The name that was given, or else one made from `suggestion`.
fn source_name(given: Option<&str>, suggestion: &str) -> Result<String> {
    let sanitized: String =
        suggestion.chars().map(|c| if c.is_alphanumeric() || "_.".contains(c) { c } else { '-' }).collect();
    let name = given.unwrap_or(sanitized.trim_start_matches(|c: char| !c.is_alphanumeric()));
    if config::is_name(name) {
        return Ok(name.to_owned());
    }
    Err(Error::usage(format!("`{name}` cannot be the name of a source"))
        .hint(format!("Give one with --name. {}", config::NAME_RULE)))
}

fn name_taken(config: &Config, name: &str) -> Error {
    Error::usage(format!("{} already has a source `{name}`, for something else", config.path.display()))
        .hint("Give this one another --name, or edit the file.")
}
