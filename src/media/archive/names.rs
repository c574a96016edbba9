//! Names from a medium, made fit to be a path below some folder.

use std::fmt;

use serde::Serialize;

/// The longest name, in bytes. Windows counts the same limit in UTF-16 units, so its names can be longer.
const LONGEST_PART: usize = 255;

/// A relative path whose every part is a plain name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(into = "String")]
pub struct SafePath(Vec<String>);

impl SafePath {
    pub fn parts(&self) -> &[String] {
        &self.0
    }

    /// Appends a path whose folders are separated by NULs or slashes of either kind.
    pub fn join(&self, path: &str) -> Self {
        let parts = path.split(['\0', '/', '\\']).filter(|part| !part.is_empty()).map(sanitize);
        Self(self.0.iter().cloned().chain(parts).collect())
    }

    /// Appends one name, whatever is in it.
    pub fn with_name(&self, name: &str) -> Self {
        self.with_names([name.to_owned()])
    }

    pub fn with_names(&self, names: impl IntoIterator<Item = String>) -> Self {
        let parts = names.into_iter().map(|name| sanitize(&name.replace(['\0', '/'], "_")));
        Self(self.0.iter().cloned().chain(parts).collect())
    }
}

fn sanitize(part: &str) -> String {
    match part {
        "" | "." | ".." => format!("_{part}_"),
        // A digest of the whole name keeps shortened names apart.
        _ if part.len() > LONGEST_PART => {
            let start: String =
                part.char_indices().take_while(|(at, _)| *at < LONGEST_PART - 24).map(|(_, c)| c).collect();
            format!("{start}~{}", &blake3::hash(part.as_bytes()).to_hex()[..16])
        }
        _ => part.to_owned(),
    }
}

impl fmt::Display for SafePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("/"))
    }
}

impl From<SafePath> for String {
    fn from(path: SafePath) -> Self {
        path.to_string()
    }
}
