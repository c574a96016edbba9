//! Duplicates: items that have the same content, cut into the same pieces. A damaged piece of an item can be read from
//! a duplicate.

use rusqlite::{Connection, Params};

use super::clashes::OVERRULED;
use super::items::{Stored, StoredItem, damaged_ranges, of_set};
use super::{Catalog, SqlResult, rows};
use crate::error::Result;
use crate::model::{HeldBase, HeldRun, History, Holder, MediumId, Range, SetId};

impl Catalog {
    /// The duplicates of an item in other sets: the sound ones first, and then the newest.
    pub fn duplicates(&self, item: &StoredItem) -> Result<Vec<StoredItem>> {
        self.read(|connection| duplicates(connection, item))
    }
}

/// Loads the items that a query names by set and position.
fn load_items(connection: &Connection, sql: &str, params: impl Params) -> SqlResult<Vec<StoredItem>> {
    let keys: Vec<(SetId, u32)> = rows(connection, sql, params, |row| row.try_into())?;
    let mut items = Vec::new();
    for (set, position) in keys {
        items.extend(of_set(connection, set, Some(position))?);
    }
    Ok(items)
}

fn duplicates(connection: &Connection, item: &StoredItem) -> SqlResult<Vec<StoredItem>> {
    // The pieces of a tree are its files, however they are stored.
    let sql = format!(
        "SELECT set_id, position FROM (
                   SELECT b.set_id, b.position FROM bases a JOIN bases b USING (stream_id, database, digest) \
                   WHERE (a.set_id, a.position) = (?1, ?2)
                   UNION SELECT b.set_id, b.position FROM logs a JOIN logs b USING (stream_id, number) \
                   WHERE (a.set_id, a.position) = (?1, ?2) AND (?5, ?6) IS (
                       SELECT after_number, is_folded FROM spans s WHERE (s.set_id, s.position) = (b.set_id, b.position)))
               CROSS JOIN items USING (set_id, position) CROSS JOIN sets ON id = set_id
               WHERE set_id != ?1 AND state != 'expired' AND size = ?3 AND recipients = (SELECT recipients FROM sets \
               WHERE id = ?1)
               AND (objects = ?4 OR EXISTS (SELECT 1 FROM stretches WHERE (set_id, position) = (?1, ?2)))
               AND set_id NOT IN ({OVERRULED}) ORDER BY damaged, set_id DESC"
    );
    let after = item.span.as_ref().map(|span| span.after.number);
    let is_folded = item.span.as_ref().map(|span| span.is_folded);
    load_items(connection, &sql, (item.set, item.position, item.size, item.place.objects, after, is_folded))
}

/// Two duplicates that are damaged in different pieces make one sound copy. Adds a holder for each such pair, which
/// needs the media of both. `media_of` gives the media of a set from one volume to another.
pub(super) fn add_combined(
    connection: &Connection,
    source: i64,
    history: &mut History,
    media_of: impl Fn(SetId, u16, u16) -> Option<Vec<MediumId>>,
) -> SqlResult<()> {
    // An item that is lost as a whole is of no use to a pair, and a tape that was cut short has thousands of those.
    let sql = format!(
        "SELECT DISTINCT set_id, position FROM flaws CROSS JOIN items USING (set_id, position) \
                       CROSS JOIN sets ON id = set_id
               WHERE damaged AND state != 'expired' AND source_id = ? AND set_id NOT IN ({OVERRULED})
               AND last < {}",
        StoredItem::ALL_PIECES.last
    );
    let media = |item: &StoredItem| media_of(item.set, item.place.first_volume, item.place.last_volume);
    for item in load_items(connection, &sql, [source])? {
        let damage = damaged_ranges(connection, &item)?;
        for duplicate in duplicates(connection, &item)?.iter().filter(|duplicate| duplicate.is_damaged) {
            let duplicate_damage = damaged_ranges(connection, duplicate)?;
            let is_sound_in_duplicate = |range: &Range| range.without(&duplicate_damage) == [*range];
            if !damage.iter().all(is_sound_in_duplicate) {
                continue;
            }
            let Some(item_media) = media(&item) else { continue };
            let Some(mut both_media) = media(duplicate) else { continue };
            both_media.retain(|id| !item_media.contains(id));
            both_media.extend(item_media);
            add_sound_copy(history, &item, both_media);
        }
    }
    Ok(())
}

/// Adds `item` to the history once more, as a sound copy that needs all of `media`.
fn add_sound_copy(history: &mut History, item: &StoredItem, media: Vec<MediumId>) {
    let holder =
        Holder { set: Some(item.set), media, volume: item.place.first_volume, bytes: item.stored, ..Holder::default() };
    match &item.what {
        Stored::Log(point) => {
            history.runs.push(HeldRun::of_log(point.stream, point.number.max(1), item.span.as_ref(), holder));
        }
        // A piece has no duplicates.
        Stored::Piece(..) => {}
        Stored::Base(base) => {
            let is_same_base = |held: &&HeldBase| held.holder.set == holder.set && held.database == base.database;
            if let Some(damaged) = history.bases.iter().find(is_same_base) {
                let holder = Holder { origin: damaged.holder.origin, ..holder };
                history.bases.push(HeldBase { holder, ..damaged.clone() });
            }
        }
    }
}
