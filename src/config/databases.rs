//! The `databases` of an SQLite or ESE source, and the names that they go by.

use std::path::{Path, PathBuf};

use super::section::Section;
use crate::error::Result;
use crate::sys::durable;

#[derive(Clone, Debug, PartialEq)]
pub struct Database {
    pub name: String,
    pub path: PathBuf,
    /// The database's file name, or one made from `name` if another database of the source has the same file name.
    pub file: String,
}

pub(super) fn read(section: &Section) -> Result<Vec<Database>> {
    let paths = section.required("databases", Section::paths)?;
    let real: Vec<PathBuf> = paths.iter().map(|path| durable::resolve(path)).collect();
    if let Some(index) = (0..real.len()).find(|index| real[..*index].contains(&real[*index])) {
        return Err(section.error("databases", &format!("{} is listed twice", paths[index].display())));
    }
    let names = distinct_names(&paths)
        .ok_or_else(|| section.error("databases", "each database needs a file name that tells it from the others"))?;
    let mut databases = Vec::new();
    for (name, path) in names.into_iter().zip(&paths) {
        let file = distinct_file_name(&name, path, &paths);
        databases.push(Database { name, path: path.clone(), file });
    }
    Ok(databases)
}

fn distinct_file_name(name: &str, path: &Path, all_paths: &[PathBuf]) -> String {
    let is_shared = all_paths.iter().filter(|other| other.file_name() == path.file_name()).count() > 1;
    if !is_shared && let Some(file_name) = path.file_name() {
        return file_name.to_string_lossy().into_owned();
    }
    match path.extension() {
        Some(extension) => format!("{name}.{}", extension.display()),
        None => name.to_owned(),
    }
}

/// Gives each database the first of its possible names that no other database could have.
///
/// All databases that clash are renamed alike, so the order of the list never decides which one has which name.
fn distinct_names(paths: &[PathBuf]) -> Option<Vec<String>> {
    let possible: Vec<Vec<String>> = paths.iter().map(|path| possible_names(path)).collect::<Option<_>>()?;
    let mut chosen = Vec::new();
    for (index, names) in possible.iter().enumerate() {
        let is_taken =
            |name: &String| possible.iter().enumerate().any(|(other, theirs)| other != index && theirs.contains(name));
        chosen.push(names.iter().find(|name| !is_taken(name))?.clone());
    }
    Some(chosen)
}

/// The best name comes first: the file stem, the whole file name, and then each of those with folder names in front.
fn possible_names(path: &Path) -> Option<Vec<String>> {
    let stem = path.file_stem()?.to_string_lossy().into_owned();
    let file_name = path.file_name()?.to_string_lossy().into_owned();
    let mut names = vec![stem.clone(), file_name.clone()];
    for mut name in [stem, file_name] {
        for folder in path.ancestors().skip(1).filter_map(Path::file_name) {
            name = format!("{}-{name}", folder.to_string_lossy());
            names.push(name.clone());
        }
    }
    Some(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clashing_stems_get_distinct_names() {
        let paths = ["/d/priv.db", "/d/eu/app.db", "/d/us/app.db", "/d/x.db", "/d/x.sqlite"].map(PathBuf::from);
        assert_eq!(distinct_names(&paths).unwrap(), ["priv", "eu-app", "us-app", "x.db", "x.sqlite"]);
    }
}
