//! Checks a staged base against the list that closes it.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::engine::postgres::cluster::layout::{LIST, List};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Base, Monitor, is_file_name};
use crate::sys::{durable, pipeline};

const STRETCH: u64 = 16 << 20;
const READ: usize = 256 << 10;

pub fn read_list(base: &Base, staged: &Path) -> Result<List> {
    let text = fs::read(staged.join(LIST)).ok().filter(|text| base.digest == blake3::hash(text).into());
    let list = text.and_then(|text| serde_json::from_slice::<List>(&text).ok());
    let is_safe = |list: &List| {
        let mut names = list.folders.iter().chain(list.files.iter().map(|(name, ..)| name));
        names.all(|name| name.split('/').all(is_file_name)) && list.tablespaces.keys().all(|oid| is_file_name(oid))
    };
    list.filter(is_safe).ok_or_else(|| damaged(&staged.join(LIST)))
}

pub fn damaged(path: &Path) -> Error {
    Error::damaged(format!("{} is not as it was backed up", path.display())).code(Code::ReadVerifyFailure)
}

/// Also cuts off what an earlier run appended.
pub fn verify(list: &List, staged: &Path, monitor: &dyn Monitor) -> Result<()> {
    monitor
        .task("Verifying the cluster's files", Some(crate::model::total(list.files.iter().map(|(_, size, _)| *size))));
    // In stretches, since one file may be most of the cluster.
    let sum = |buffer: &mut Vec<u8>, (index, start): (usize, u64)| {
        let (name, size, _) = &list.files[index];
        let (path, end, mut hasher) = (staged.join(name), (*size).min(start + STRETCH), crc32fast::Hasher::new());
        let file = durable::private_file()
            .open(&path)
            .ok()
            .filter(|file| file.metadata().is_ok_and(|node| node.len() >= *size))
            .ok_or_else(|| damaged(&path))?;
        for offset in (start..end).step_by(READ) {
            buffer.resize((end - offset).min(READ as u64) as usize, 0);
            file.read_exact_at(buffer, offset).or_cannot("read", &path)?;
            hasher.update(buffer);
        }
        monitor.advance(end - start);
        if name.ends_with(".conf") {
            file.set_len(*size).or_cannot("write", &path)?;
        }
        Ok(hasher)
    };
    let starts = |size: u64| (0..size.max(1)).step_by(STRETCH as usize);
    let produce = |feed: pipeline::Feed<_, Result<crc32fast::Hasher>>| {
        let mut stretches = list
            .files
            .iter()
            .enumerate()
            .flat_map(|(index, file)| starts(file.1).map(move |start| (index, start, file.1 - start)));
        stretches.try_for_each(|(index, start, rest)| {
            monitor.check().and_then(|()| feed.push(rest.min(STRETCH) as usize, (index, start)))
        })
    };
    let compare = |sums: &mut dyn Iterator<Item = Result<crc32fast::Hasher>>| {
        for (name, size, crc) in &list.files {
            let mut whole = crc32fast::Hasher::new();
            for _ in starts(*size) {
                // It ends early only when it is cancelled.
                whole.combine(&sums.next().ok_or_else(Error::cancelled)??);
            }
            if whole.finalize() != *crc {
                return Err(damaged(&staged.join(name)));
            }
        }
        Ok(())
    };
    pipeline::run(produce, sum, compare).map(drop)
}
