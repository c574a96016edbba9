//! Notices a server that was put back from a copy within one segment, by the pieces that were shipped of that segment.

use crate::engine::postgres::Postgres;
use crate::error::Result;
use crate::model::{Digest, Generation, Undone, WalNotes, now};

impl Postgres<'_> {
    /// Notes it in `segment` if pieces have commits that are not in its `bytes`.
    pub fn note_undone(&self, segment: &mut Generation, bytes: &[u8]) -> Result<()> {
        let mut hasher = blake3::Hasher::new();
        let mut last_shared = None;
        for description in self.log_history.pieces(&self.source, segment)? {
            let Some(piece) = description.piece else { continue };
            let more = bytes.get(hasher.count() as usize..piece.to as usize).unwrap_or_default();
            if Digest::from(hasher.update(more).finalize()) == description.digest {
                last_shared = description.last_commit();
            } else if description.last_commit() > last_shared {
                let undone = Some(Undone { last_shared, noticed: now() });
                segment.detail = WalNotes { undone, ..segment.wal_notes() }.to_detail();
                break;
            }
        }
        Ok(())
    }
}
