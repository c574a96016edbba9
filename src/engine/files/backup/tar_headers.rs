//! The headers of the members of a bundle, in the POSIX format of tar. What ustar has no room for goes into pax records
//! under the names that GNU tar, bsdtar and Python's tarfile all know.

use std::io;

use tar::{Builder, EntryType, Header};

use crate::engine::files::content::Shape;
use crate::engine::files::entry::{Entry, FileKind};
use crate::model::{Bundle, FilePath};

pub struct Member {
    header: Header,
    records: Vec<(String, Vec<u8>)>,
}

impl Member {
    /// A member with no data. For a regular file that is an empty one.
    pub fn of(entry: &Entry) -> io::Result<Self> {
        let mut member = Self::named(&name_below(Bundle::FILES, &entry.path), entry);
        member.header.set_entry_type(match entry.kind {
            FileKind::Folder => EntryType::Directory,
            FileKind::Link => EntryType::Symlink,
            FileKind::Fifo => EntryType::Fifo,
            FileKind::CharacterDevice => EntryType::Char,
            FileKind::BlockDevice => EntryType::Block,
            FileKind::File | FileKind::Deleted => EntryType::Regular,
        });
        if let Some(target) = &entry.target {
            member.set_target(&target.0);
        }
        if let Some((major, minor)) = entry.status.device {
            member.header.set_device_major(major)?;
            member.header.set_device_minor(minor)?;
        }
        for (key, value) in &entry.attributes {
            // A record's key is text that ends at an equals sign. The listing has the other attributes too.
            if let Some(key) = std::str::from_utf8(&key.0).ok().filter(|key| !key.contains('=')) {
                member.add_record(&format!("SCHILY.xattr.{key}"), &value.0);
            }
        }
        Ok(member)
    }

    pub fn file(entry: &Entry, shape: &Shape) -> io::Result<Self> {
        let mut member = Self::of(entry)?;
        member.header.set_size(shape.stored_size());
        if let Some(extents) = &shape.sparse {
            // The empty extent at the end gives the file its size.
            let map: Vec<String> =
                extents.iter().chain([&(shape.size, 0)]).map(|(offset, length)| format!("{offset},{length}")).collect();
            member.add_record("GNU.sparse.size", shape.size.to_string().as_bytes());
            member.add_record("GNU.sparse.numblocks", map.len().to_string().as_bytes());
            member.add_record("GNU.sparse.map", map.join(",").as_bytes());
        }
        Ok(member)
    }

    /// A file with the content of an earlier member. A hard link is the only way that tar has to say so.
    pub fn same_as(entry: &Entry, first: &[u8]) -> Self {
        let mut member = Self::named(&name_below(Bundle::FILES, &entry.path), entry);
        member.header.set_entry_type(EntryType::Link);
        member.set_target(&[Bundle::FILES.as_bytes(), first].concat());
        member
    }

    /// Says that the set does not have this file in one piece.
    pub fn incomplete(entry: &Entry) -> Self {
        Self::among_chunks(entry, &format!("{}{}", Bundle::SIZE_PREFIX, entry.status.size))
    }

    /// A chunk that begins at the stored byte `at` of its file.
    pub fn chunk(entry: &Entry, at: u64, length: usize) -> Self {
        let mut member = Self::among_chunks(entry, &format!("{at:015}"));
        member.header.set_size(length as u64);
        member
    }

    fn among_chunks(entry: &Entry, name: &str) -> Self {
        let mut member = Self::named(&name_below(Bundle::CHUNKS, &entry.path.join(name.as_bytes())), entry);
        member.header.set_mode(0o600);
        member
    }

    fn named(name: &[u8], entry: &Entry) -> Self {
        let mut member = Self { header: Header::new_ustar(), records: Vec::new() };
        if !copy_if_it_fits(name, &mut member.header.as_old_mut().name) {
            member.add_record("path", name);
        }
        let status = &entry.status;
        let (seconds, _) = status.mtime;
        if seconds < 0 {
            member.add_record("mtime", seconds.to_string().as_bytes());
        }
        member.header.set_entry_type(EntryType::Regular);
        member.header.set_mtime(seconds.max(0).unsigned_abs());
        member.header.set_mode(status.mode);
        member.header.set_uid(status.uid.into());
        member.header.set_gid(status.gid.into());
        member.header.set_size(0);
        member
    }

    fn set_target(&mut self, target: &[u8]) {
        if !copy_if_it_fits(target, &mut self.header.as_old_mut().linkname) {
            self.add_record("linkpath", target);
        }
    }

    fn add_record(&mut self, key: &str, value: &[u8]) {
        self.records.push((key.to_owned(), value.to_vec()));
    }

    /// The blocks that come before the member's data.
    pub fn into_blocks(mut self) -> io::Result<Vec<u8>> {
        self.header.set_cksum();
        if self.records.is_empty() {
            return Ok(self.header.as_bytes().to_vec());
        }
        let mut builder = Builder::new(Vec::new());
        builder.append_pax_extensions(self.records.iter().map(|(key, value)| (key.as_str(), &value[..])))?;
        let mut blocks = std::mem::take(builder.get_mut());
        blocks.extend_from_slice(self.header.as_bytes());
        Ok(blocks)
    }
}

fn name_below(folder: &str, path: &FilePath) -> Vec<u8> {
    [folder.as_bytes(), path.as_bytes()].concat()
}

/// Copies as much of `text` as `field` has room for, and returns whether that was all.
fn copy_if_it_fits(text: &[u8], field: &mut [u8]) -> bool {
    let length = text.len().min(field.len());
    field[..length].copy_from_slice(&text[..length]);
    length == text.len()
}
