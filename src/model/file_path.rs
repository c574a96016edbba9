//! Names and paths are bytes. In text, each byte that is no part of UTF-8 stands as U+F700 plus its value.

use std::cmp::Ordering;
use std::ffi::OsStr;
use std::fmt;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use serde::{Deserialize, Serialize};

use crate::sys::durable;

const STAND_INS: RangeInclusive<char> = '\u{F700}'..='\u{F7FF}';

/// Any bytes, which go to text and back without loss.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub struct RawText(pub Vec<u8>);

impl RawText {
    pub fn stand_in(byte: u8) -> char {
        char::from_u32(0xF700 + u32::from(byte)).unwrap_or_default()
    }

    pub fn encode(bytes: &[u8]) -> String {
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            for c in chunk.valid().chars() {
                if STAND_INS.contains(&c) {
                    // A real character from this range is escaped byte by byte, or it would be read back as one byte.
                    text.extend(c.to_string().bytes().map(Self::stand_in));
                } else {
                    text.push(c);
                }
            }
            text.extend(chunk.invalid().iter().copied().map(Self::stand_in));
        }
        text
    }
}

impl From<RawText> for String {
    fn from(bytes: RawText) -> Self {
        RawText::encode(&bytes.0)
    }
}

impl From<String> for RawText {
    fn from(text: String) -> Self {
        if text.is_ascii() {
            return Self(text.into_bytes());
        }
        let mut bytes = Vec::with_capacity(text.len());
        for c in text.chars() {
            if STAND_INS.contains(&c) {
                bytes.push(u32::from(c) as u8);
            } else {
                bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        Self(bytes)
    }
}

/// An absolute path with no `.` or `..`. Paths sort as a walk meets them: a folder, then all that is in it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct FilePath(Vec<u8>);

impl FilePath {
    /// A relative path counts from the current folder. Links are followed only as far as a `..` makes that necessary.
    pub fn of(path: &Path) -> Self {
        let has_parent_dir = path.components().any(|part| part == Component::ParentDir);
        let absolute = match std::path::absolute(path) {
            Ok(absolute) if !has_parent_dir => absolute,
            _ => durable::resolve(path),
        };
        let names = absolute.components().filter(|part| matches!(part, Component::Normal(_)));
        names.fold(Self(Vec::new()), |path, name| path.join(name.as_os_str().as_bytes()))
    }

    /// `name` has to be one component.
    pub fn join(&self, name: &[u8]) -> Self {
        Self([&self.0, &b"/"[..], name].concat())
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(if self.0.is_empty() { b"/" } else { &self.0 }))
    }

    /// Empty for `/`.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The last component, which is empty for `/`.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(self.0.rsplit(|byte| *byte == b'/').next().unwrap_or_default())
    }

    pub fn parent(&self) -> Option<Self> {
        let last_slash = self.0.iter().rposition(|byte| *byte == b'/')?;
        Some(Self(self.0[..last_slash].to_vec()))
    }

    pub fn is_child_of(&self, folder: &Self) -> bool {
        self.is_within(folder) && self.0.len() == folder.0.len() + 1 + self.name().len()
    }

    /// Whether it is `folder` or lies below it.
    pub fn is_within(&self, folder: &Self) -> bool {
        self.0.strip_prefix(&folder.0[..]).is_some_and(|rest| rest.first().is_none_or(|next| *next == b'/'))
    }

    pub fn parts(&self) -> impl Iterator<Item = &OsStr> {
        self.0.split(|byte| *byte == b'/').skip(1).map(OsStr::from_bytes)
    }

    /// The components that follow those of `folder`.
    pub fn parts_below(&self, folder: &Self) -> Vec<&OsStr> {
        self.parts().skip(folder.parts().count()).collect()
    }
}

impl Ord for FilePath {
    fn cmp(&self, other: &Self) -> Ordering {
        let common = self.0.iter().zip(&other.0).take_while(|(a, b)| a == b).count();
        // A slash sorts before every other byte, so that all of `/a` comes before `/a b`.
        let rank = |path: &Self| path.0.get(common).map(|byte| if *byte == b'/' { 0 } else { *byte });
        rank(self).cmp(&rank(other))
    }
}

impl PartialOrd for FilePath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<FilePath> for String {
    fn from(path: FilePath) -> Self {
        RawText::encode(path.as_path().as_os_str().as_bytes())
    }
}

impl TryFrom<String> for FilePath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text == "/" {
            return Ok(Self(Vec::new()));
        }
        let path = Self(RawText::from(text).0);
        let is_plain = |name: &OsStr| !matches!(name.as_bytes(), b"" | b"." | b"..") && !name.as_bytes().contains(&0);
        if path.0.starts_with(b"/") && path.parts().all(is_plain) {
            return Ok(path);
        }
        Err(format!("`{path}` is not a plain absolute path"))
    }
}

/// For people: a byte that is no part of UTF-8 shows as `\xFF`.
impl fmt::Display for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.as_path().as_os_str().as_bytes().utf8_chunks() {
            f.write_str(chunk.valid())?;
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02X}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_come_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces: [&[u8]; 6] = [b"a", b"\xFF", "é".as_bytes(), "\u{F741}".as_bytes(), b"\xEF\x9D", b"\0"];
        for _ in 0..2000 {
            let bytes = RawText((0..random.usize(..6)).flat_map(|_| random.choice(pieces).unwrap()).copied().collect());
            assert_eq!(RawText::from(String::from(bytes.clone())), bytes);
        }
    }

    #[test]
    fn a_folder_sorts_before_its_longer_neighbour_and_no_path_leads_upwards() {
        let paths =
            ["/", "/a", "/a/b", "/a/b/c", "/a b", "/a.b"].map(|text| FilePath::try_from(text.to_owned()).unwrap());
        assert!(paths.is_sorted() && paths[3].is_within(&paths[1]) && !paths[4].is_within(&paths[1]));
        assert!(
            paths[1].is_child_of(&paths[0]) && !paths[3].is_child_of(&paths[1]) && !paths[1].is_child_of(&paths[1])
        );
        for text in ["", "a", "/a/../b", "/a//b", "/a/", "/\u{F72E}\u{F72E}", "/a\0"] {
            assert!(FilePath::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
