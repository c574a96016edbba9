//! `lastset init`: writes or extends the config, and makes the folders that it names.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Workspace;
use crate::config::edit::Editor;
use crate::config::{self, Address, BucketSettings, Config, EngineSettings};
use crate::engine::{postgres, sqlite};
use crate::error::{Error, IoContext, Result};
use crate::sys::durable;

use crate::media::{Backend, St};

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
    let paths = request
        .sqlite
        .iter()
        .chain(request.files)
        .map(PathBuf::as_path)
        .chain(request.disk)
        .chain(request.tape)
        .chain(request.changer);
    if let Some(path) = paths.into_iter().find(|path| path.to_str().is_none()) {
        return Err(Error::usage(format!("the name of {} is not UTF-8, so a config cannot hold it", path.display()))
            .hint("Rename it, or name a symbolic link to it."));
    }
    let mut editor = Editor::open(request.config)?;
    let before = editor.config()?;
    before.check_retentions()?;
    let mut warnings = Vec::new();
    let source = match request.postgres {
        Some(url) => Some(add_postgres(&mut editor, &before, request.name, url, &mut warnings)?),
        None if !request.files.is_empty() => Some(add_files(&mut editor, &before, request)?),
        None => (!request.sqlite.is_empty()).then(|| add_sqlite(&mut editor, &before, request)).transpose()?,
    };
    if request.disk.is_some() || request.tape.is_some() || request.bucket.is_some() {
        editor.pin_pools(&before)?;
    }
    let default_folder = before.path.with_file_name("media");
    let folder = request
        .disk
        .or((before.pools.is_empty() && request.tape.is_none() && request.bucket.is_none()).then_some(&default_folder));
    let is_new = |address: Address| before.pool_at(&address, None).is_none();
    if let Some(folder) = folder.filter(|folder| is_new(Address::Folder(folder))) {
        editor.add_disk_pool(&free_pool_name(&before, "disk"), folder);
    }
    if let Some(drive) = request.tape.filter(|drive| is_new(Address::Drive(drive))) {
        St::check_node(drive)?;
        editor.add_tape_pool(&free_pool_name(&before, "tape"), drive, request.changer);
    }
    if let Some(url) = request.bucket {
        let (bucket, prefix) = BucketSettings::split(url)
            .map_err(|cause| Error::usage(cause).hint("Write it like s3://BUCKET/FOLDER."))?;
        if is_new(Address::Url(BucketSettings::url_of(&bucket, &prefix))) {
            editor.add_bucket_pool(&free_pool_name(&before, "s3"), url, request.endpoint);
        }
    }
    let config = editor.config()?;
    super::follow_owner(&config);
    let mut folders_created = Vec::new();
    // Asked for one thing, it leaves other pools alone: their folders may be missing because a disk is not mounted.
    let is_bare = source.is_none() && request.disk.or(request.tape).is_none() && request.bucket.is_none();
    let is_due = |pool: &&config::Pool| is_bare || before.pool(&pool.name).is_err();
    for folder in config.folder_pools().filter(|(pool, _)| is_due(pool)).map(|(_, folder)| folder).chain(request.disk) {
        if !folder.is_dir() {
            durable::create_folder(folder)?;
            folders_created.push(folder.to_string_lossy().into_owned());
        }
    }
    for pool in config.pools.iter().filter(is_due) {
        if let Err(error) = Backend::of(&config, pool).probe_remote() {
            warnings.push(error.message);
        }
    }
    let workspace = Workspace::open(config.clone())?;
    config.pools.iter().filter(is_due).try_for_each(|pool| workspace.note_mount_point(pool))?;
    // As with pools, a bare `init` takes the machine as it is now.
    if is_bare {
        for source in &config.sources {
            warnings.extend(workspace.forget_unmounted(source)?);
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
    if is_new(before, &name, request.sqlite)? {
        editor.add_sqlite_source(&name, request.sqlite);
    }
    Ok(name)
}

fn add_files(editor: &mut Editor, before: &Config, request: &Request) -> Result<String> {
    request.files.iter().try_for_each(|path| path.metadata().map(drop).or_cannot("find", path))?;
    let first = durable::resolve(&request.files[0]);
    let name = source_name(request.name, &first.file_name().unwrap_or("root".as_ref()).to_string_lossy())?;
    if is_new(before, &name, request.files)? {
        editor.add_files_source(&name, request.files);
    }
    Ok(name)
}

/// It is an error if the name is taken for other paths.
fn is_new(config: &Config, name: &str, paths: &[PathBuf]) -> Result<bool> {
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
    match before.source(&name).map(|source| &source.engine) {
        Ok(EngineSettings::Postgres(known)) if known.url == url => {}
        Ok(_) => return Err(name_taken(before, &name)),
        Err(_) => editor.add_postgres_source(&name, url, probe.data_dir.as_deref()),
    }
    Ok(name)
}

fn source_name(given: Option<&str>, suggestion: &str) -> Result<String> {
    let tamed: String =
        suggestion.chars().map(|c| if c.is_alphanumeric() || "_.".contains(c) { c } else { '-' }).collect();
    let name = given.unwrap_or(tamed.trim_start_matches(|c: char| !c.is_alphanumeric()));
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
