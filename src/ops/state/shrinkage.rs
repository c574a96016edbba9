//! Notices when a source suddenly loses most of its files or pages.
//!
//! The backup of such a source is sound, and so are the next ones, until the last good one has expired. So the loss is
//! remembered, with the last point from before it, until the data is back or the operator has acknowledged it.

use super::baseline::{Measure, Shrinkage, Size};
use crate::config::Source;
use crate::error::Result;
use crate::model::{Point, now, words};
use crate::ops::Workspace;

/// Below these, a source can halve by chance.
const FEWEST_FILES: u64 = 8;
const FEWEST_BYTES: u64 = 64 << 10;

impl Workspace {
    /// Records how large the source is now. `before` is the last point from before that was measured. Returns a warning
    /// for each measure that has just shrunk.
    pub fn note_sizes(
        &self,
        source: &Source,
        measured: &[(Measure, u64)],
        before: Option<Point>,
    ) -> Result<Vec<String>> {
        let streams = self.catalog.streams(&source.name)?;
        let point = before.and_then(|point| streams.name_of(point));
        let mut warnings = Vec::new();
        self.change_baseline(&source.name, |watch| {
            for (measure, size) in measured {
                let Some(last) = watch.sizes.iter_mut().find(|last| last.measure == *measure) else {
                    watch.sizes.push(Size { measure: measure.clone(), size: *size, shrinkage: None });
                    continue;
                };
                let least = if *measure == Measure::FileCount { FEWEST_FILES } else { FEWEST_BYTES };
                let is_most_gone = |from: u64| from >= least && *size < from.div_ceil(2) && !source.allow_shrink;
                let from = std::mem::replace(&mut last.size, *size);
                last.shrinkage.take_if(|earlier| !is_most_gone(earlier.from));
                if last.shrinkage.is_none() && is_most_gone(from) {
                    last.shrinkage = Some(Shrinkage { from, time: now(), point: point.clone() });
                    warnings.extend(describe(source, last).map(|loss| format!("{loss}. {}", advice(source, last))));
                }
            }
        })?;
        Ok(warnings)
    }

    /// The measures by which the source has lost most of its data.
    pub fn shrunken(&self, source: &Source) -> Result<Vec<Size>> {
        let mut sizes = self.watch(&source.name)?.sizes;
        sizes.retain(|size| size.shrinkage.is_some() && !source.allow_shrink);
        Ok(sizes)
    }

    /// The last points from before those losses.
    pub fn points_before_shrinkage(&self, source: &Source) -> Result<Vec<Point>> {
        let streams = self.catalog.streams(&source.name)?;
        let names = self.shrunken(source)?.into_iter().filter_map(|size| size.shrinkage?.point);
        Ok(names.filter_map(|name| streams.point_named(&name)).collect())
    }

    /// Returns a line for each loss that is no longer warned of.
    pub fn accept_shrinkage(&self, source: &Source) -> Result<Vec<String>> {
        let sizes = self.shrunken(source)?;
        self.change_baseline(&source.name, |watch| watch.sizes.iter_mut().for_each(|size| size.shrinkage = None))?;
        let losses = sizes.iter().filter_map(|size| describe(source, size));
        Ok(losses.map(|loss| format!("It was meant that {loss}")).collect())
    }
}

pub fn describe(source: &Source, size: &Size) -> Option<String> {
    let Shrinkage { from, time, .. } = *size.shrinkage.as_ref()?;
    let name = &source.name;
    let bytes = format!("has gone from {} to {}", words::size(from), words::size(size.size));
    let loss = match &size.measure {
        Measure::FileCount => format!("`{name}` has gone from {from} files to {}", size.size),
        Measure::FileBytes => format!("the size of the files in `{name}` {bytes}"),
        Measure::Database(database) => format!("the database `{database}` of `{name}` {bytes}"),
    };
    Some(format!("{loss}, as seen on {}", words::time(time)))
}

pub fn advice(source: &Source, size: &Size) -> String {
    let name = &source.name;
    let point = size.shrinkage.as_ref().and_then(|shrinkage| shrinkage.point.as_ref());
    let way_back =
        point.map(|point| format!("For the data as it was: lastset plan {name} --to gen:{}. ", point.generation));
    format!("{}If that was meant: lastset acknowledge {name}", way_back.unwrap_or_default())
}
