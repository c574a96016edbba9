//! Items with the same content in the same pieces, so that the sound pieces of one stand in for another's.

use rusqlite::Connection;

use super::clashes::OVERRULED;
use super::items::{Stored, StoredItem, damaged_ranges, of_set};
use super::{Catalog, SqlResult, rows};
use crate::error::Result;
use crate::model::{HeldBase, HeldRun, History, Holder, MediumId, Range, SetId};

impl Catalog {
    pub fn duplicates(&self, item: &StoredItem) -> Result<Vec<StoredItem>> {
        self.read(|connection| duplicates(connection, item))
    }
}

fn items(connection: &Connection, sql: &str, params: impl rusqlite::Params) -> SqlResult<Vec<StoredItem>> {
    let keys: Vec<(SetId, u32)> = rows(connection, sql, params, |row| row.try_into())?;
    let found = keys.into_iter().map(|(set, position)| of_set(connection, set, Some(position)));
    found.collect::<SqlResult<Vec<_>>>().map(|items| items.concat())
}

fn duplicates(connection: &Connection, item: &StoredItem) -> SqlResult<Vec<StoredItem>> {
    // The pieces of a tree are its files, however they are stored.
    let sql = format!("SELECT set_id, position FROM (
                   SELECT b.set_id, b.position FROM bases a JOIN bases b USING (stream_id, database, digest) WHERE (a.set_id, a.position) = (?1, ?2)
                   UNION SELECT b.set_id, b.position FROM logs a JOIN logs b USING (stream_id, number) WHERE (a.set_id, a.position) = (?1, ?2))
               CROSS JOIN items USING (set_id, position) CROSS JOIN sets ON id = set_id
               WHERE set_id != ?1 AND state != 'expired' AND size = ?3 AND recipients = (SELECT recipients FROM sets WHERE id = ?1)
               AND (objects = ?4 OR EXISTS (SELECT 1 FROM stretches WHERE (set_id, position) = (?1, ?2)))
               AND set_id NOT IN ({OVERRULED}) ORDER BY damaged, set_id DESC");
    items(connection, &sql, (item.set, item.position, item.size, item.place.objects))
}

/// Adds a holder on the media of both for each two twins that are damaged in different pieces.
pub(super) fn add_combined(
    connection: &Connection,
    source: i64,
    history: &mut History,
    media_of: impl Fn(SetId, u16, u16) -> Option<Vec<MediumId>>,
) -> SqlResult<()> {
    let sql = format!("SELECT DISTINCT set_id, position FROM flaws CROSS JOIN items USING (set_id, position) CROSS JOIN sets ON id = set_id
               WHERE damaged AND state != 'expired' AND source_id = ? AND set_id NOT IN ({OVERRULED})");
    let media = |item: &StoredItem| media_of(item.set, item.place.first_volume, item.place.last_volume);
    for item in items(connection, &sql, [source])? {
        let own = damaged_ranges(connection, &item)?;
        for duplicate in duplicates(connection, &item)?.iter().filter(|duplicate| duplicate.is_damaged) {
            let other = damaged_ranges(connection, duplicate)?;
            let is_apart = |range: &Range| range.without(&other) == [*range];
            let Some((first, mut all)) = media(&item).zip(media(duplicate)).filter(|_| own.iter().all(is_apart)) else {
                continue;
            };
            all.retain(|id| !first.contains(id));
            all.extend(first);
            let holder = Holder {
                set: Some(item.set),
                media: all,
                volume: item.place.first_volume,
                bytes: item.stored,
                ..Holder::default()
            };
            match &item.what {
                Stored::Log(point) => {
                    history.runs.push(HeldRun {
                        holder,
                        ..HeldRun::on_disk(point.stream, Range::single(point.number.max(1)), None, 0)
                    });
                }
                Stored::Base(base) => {
                    let held = history
                        .bases
                        .iter()
                        .find(|held| held.holder.set == holder.set && held.database == base.database);
                    let combined = held.map(|held| HeldBase {
                        holder: Holder { origin: held.holder.origin, ..holder },
                        ..held.clone()
                    });
                    history.bases.extend(combined);
                }
            }
        }
    }
    Ok(())
}
