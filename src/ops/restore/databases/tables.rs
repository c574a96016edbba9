//! `--table`: cuts the replayed bases down to the tables that were asked for.

use super::delivery::Delivery;
use crate::engine::DatabaseEngine;
use crate::error::{Error, Result, suggest};
use crate::ops::restore::staging::Staging;

/// A database that has none of the tables is taken out of `deliveries`.
pub fn keep_wanted(engine: &dyn DatabaseEngine, staging: &mut Staging, deliveries: &mut Vec<Delivery>) -> Result<()> {
    let wanted = &staging.env.options.tables;
    let Some(filter) = engine.table_filter() else { return Ok(()) };
    if wanted.is_empty() {
        return Ok(());
    }
    let mut tables_by_delivery = Vec::new();
    for delivery in deliveries.iter() {
        tables_by_delivery.push(filter.tables(&delivery.base, &delivery.staged)?);
    }
    let all_tables = || tables_by_delivery.iter().flatten().map(String::as_str);
    if let Some(name) = wanted.iter().find(|name| !all_tables().any(|table| table.eq_ignore_ascii_case(name))) {
        let nearest = suggest(name, "tables", all_tables());
        let folder = staging.folder.display();
        let hint = format!("{nearest} The whole database waits in {folder} for another try; to give up, delete that.");
        return Err(Error::failed(format!("there is no table `{name}` at that point")).hint(hint));
    }
    // The bases are about to lose tables, so a second try must not take them for whole ones.
    staging.env.bases.clear();
    staging.save()?;
    for (delivery, mut tables) in std::mem::take(deliveries).into_iter().zip(tables_by_delivery) {
        tables.retain(|table| wanted.iter().any(|name| table.eq_ignore_ascii_case(name)));
        if !tables.is_empty() {
            filter.keep_tables(&delivery.base, &delivery.staged, &tables)?;
            deliveries.push(delivery);
        }
    }
    Ok(())
}
