//! Notices when a source suddenly loses most of its files or pages.
//!
//! The backup of such a source is sound, and so are the next ones, until the last good one has expired. So the loss is
//! remembered, with the last point from before it, until the data is back or the operator has acknowledged it.

use super::Workspace;
use crate::catalog::{Shrinkage, Size};
use crate::config::Source;
use crate::error::Result;
use crate::model::{EngineKind, Point, now, words};

/// Below these, a source can halve by chance.
const FEWEST_FILES: u64 = 8;
const FEWEST_BYTES: u64 = 64 << 10;

impl Workspace {
    /// Records how large some databases are now. `before` is the last point from before that was measured. Returns a
    /// warning for each that has just shrunk.
    pub(super) fn note_sizes(
        &self,
        source: &Source,
        measured: &[(String, u64)],
        before: Option<Point>,
    ) -> Result<Vec<String>> {
        let known = self.catalog.sizes(&source.name)?;
        let least = if source.kind() == EngineKind::Files { FEWEST_FILES } else { FEWEST_BYTES };
        let mut changed = Vec::new();
        let mut warnings = Vec::new();
        for (database, size) in measured {
            let last = known.iter().find(|last| last.database == *database);
            let is_most_gone = |from: u64| from >= least && *size < from.div_ceil(2) && !source.allow_shrink;
            let mut own = Size { database: database.clone(), size: *size, shrinkage: None };
            own.shrinkage = last.and_then(|last| last.shrinkage).filter(|earlier| is_most_gone(earlier.from));
            if let Some(last) = last.filter(|last| own.shrinkage.is_none() && is_most_gone(last.size)) {
                own.shrinkage = Some(Shrinkage { from: last.size, time: now(), point: before });
                warnings.extend(describe(source, &own).map(|loss| format!("{loss}. {}", advice(source, &own))));
            }
            if last != Some(&own) {
                changed.push(own);
            }
        }
        if !changed.is_empty() {
            self.catalog.put_sizes(&source.name, &changed)?;
        }
        Ok(warnings)
    }

    /// The databases that have lost most of their data.
    pub(super) fn shrunken(&self, source: &Source) -> Result<Vec<Size>> {
        let mut sizes = self.catalog.sizes(&source.name)?;
        sizes.retain(|size| size.shrinkage.is_some() && !source.allow_shrink);
        Ok(sizes)
    }

    /// Returns a line for each loss that is no longer warned of.
    pub(super) fn accept_shrinkage(&self, source: &Source) -> Result<Vec<String>> {
        let mut sizes = self.shrunken(source)?;
        let lines = sizes
            .iter()
            .filter_map(|size| describe(source, size))
            .map(|loss| format!("It was meant that {loss}"))
            .collect();
        sizes.iter_mut().for_each(|size| size.shrinkage = None);
        self.catalog.put_sizes(&source.name, &sizes)?;
        Ok(lines)
    }
}

pub fn describe(source: &Source, size: &Size) -> Option<String> {
    let Shrinkage { from, time, .. } = size.shrinkage?;
    let name = &source.name;
    let loss = match source.kind() {
        EngineKind::Files => format!("`{name}` has gone from {from} files to {}", size.size),
        _ => {
            format!("`{}` of `{name}` has gone from {} to {}", size.database, words::size(from), words::size(size.size))
        }
    };
    Some(format!("{loss}, as seen on {}", words::time(time)))
}

pub fn advice(source: &Source, size: &Size) -> String {
    let name = &source.name;
    let point = size.shrinkage.and_then(|shrinkage| shrinkage.point);
    let way_back =
        point.map(|point| format!("For the data as it was: lastset plan {name} --to gen:{}. ", point.number));
    format!("{}If that was meant: lastset acknowledge {name}", way_back.unwrap_or_default())
}
