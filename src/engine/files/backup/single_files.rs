//! The layout in which each file of a tree is a file of its own on the medium.

use crate::engine::files::content::{Location, Shape};
use crate::engine::files::entry::Entry;
use crate::error::Result;
use crate::model::{FileInfo, RawText, Sink};

const SPARSE_SUFFIX: &str = ".sparse-data";

pub struct SingleFiles<'a> {
    sink: &'a mut dyn Sink,
    /// Where the next byte goes.
    next: Location,
    /// How many bytes have been announced for the open file.
    size: u64,
}

impl<'a> SingleFiles<'a> {
    pub fn new(sink: &'a mut dyn Sink) -> Self {
        Self { sink, next: Location::default(), size: 0 }
    }

    pub fn begin_file(&mut self, entry: &Entry, shape: &Shape) -> Result<()> {
        self.size = shape.stored_size();
        let name = stored_name(entry, shape.sparse.is_some());
        self.sink.begin(&FileInfo { name, size: self.size, modified: entry.modified() })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<Location> {
        let location = self.next;
        self.sink.write(bytes)?;
        self.next.offset += bytes.len() as u64;
        Ok(location)
    }

    /// A file that has ended early is filled up with zeros on the medium. Its listing has the true size.
    pub fn end_file(&mut self) -> Result<()> {
        const ZEROS: [u8; 1 << 14] = [0; 1 << 14];
        while self.next.offset < self.size {
            self.write(&ZEROS[..(self.size - self.next.offset).min(ZEROS.len() as u64) as usize])?;
        }
        self.next = Location { ordinal: self.next.ordinal + 1, offset: 0 };
        self.sink.end()
    }
}

/// A file's name on the medium. Whatever could clash with a name of ours, or pass for a separator, has a stand-in.
fn stored_name(entry: &Entry, is_sparse: bool) -> String {
    let mut name = "files".to_owned();
    let count = entry.path.parts().count();
    for (index, part) in entry.path.parts().enumerate() {
        let mut part = RawText::encode(part.as_encoded_bytes()).replace('\\', &RawText::stand_in(b'\\').to_string());
        let is_like_a_part =
            index + 1 < count && part.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').ends_with(".zst");
        part = part.replace(".lastset-part.", &format!(".lastset-part{}", RawText::stand_in(b'.')));
        if is_like_a_part || part.ends_with(SPARSE_SUFFIX) {
            let last = part.pop().unwrap_or_default();
            part.push(RawText::stand_in(last as u8));
        }
        name = name + "/" + &part;
    }
    name + if is_sparse { SPARSE_SUFFIX } else { "" }
}
