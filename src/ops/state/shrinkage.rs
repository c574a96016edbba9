//! Notices when a source suddenly loses most of its files or pages.
//!
//! The backups of such a source are sound, so nothing else would stop the last one with the data from expiring. The
//! loss is therefore remembered, with the last point from before it, until the data is back or the operator has
//! acknowledged it.

use super::baseline::{self, Measure, Shrinkage, Size};
use crate::config::Source;
use crate::error::Result;
use crate::model::{Point, now, words};
use crate::ops::Workspace;

/// Below these sizes, a source can halve by chance.
const MIN_FILES: u64 = 8;
const MIN_BYTES: u64 = 64 << 10;

/// Records how large the source is now. `before` is the last point from before this measurement. Returns a warning
/// for each measure that has just shrunk.
pub fn note_sizes(
    workspace: &Workspace,
    source: &Source,
    measured: &[(Measure, u64)],
    before: Option<Point>,
) -> Result<Vec<String>> {
    let streams = workspace.catalog.streams(&source.name)?;
    let point = before.and_then(|point| streams.name_of(point));
    let mut warnings = Vec::new();
    baseline::change_baseline(workspace, &source.name, |baseline| {
        for (measure, size) in measured {
            let Some(last) = baseline.sizes.iter_mut().find(|last| last.measure == *measure) else {
                baseline.sizes.push(Size { measure: measure.clone(), size: *size, shrinkage: None });
                continue;
            };
            let minimum = if *measure == Measure::FileCount { MIN_FILES } else { MIN_BYTES };
            let is_most_gone = |from: u64| from >= minimum && *size < from.div_ceil(2) && !source.allow_shrink;
            let previous_size = last.size;
            last.size = *size;
            if last.shrinkage.as_ref().is_some_and(|earlier| !is_most_gone(earlier.from)) {
                // The data is back.
                last.shrinkage = None;
            }
            if last.shrinkage.is_none() && is_most_gone(previous_size) {
                last.shrinkage = Some(Shrinkage { from: previous_size, time: now(), point: point.clone() });
                if let Some(loss) = describe(source, last) {
                    warnings.push(format!("{loss}. {}", advice(source, last)));
                }
            }
        }
    })?;
    Ok(warnings)
}

/// The measures by which the source has lost most of its data.
pub fn shrunken(workspace: &Workspace, source: &Source) -> Result<Vec<Size>> {
    let mut sizes = baseline::baseline(workspace, &source.name)?.sizes;
    sizes.retain(|size| size.shrinkage.is_some() && !source.allow_shrink);
    Ok(sizes)
}

/// The last point from before each loss that is still on record.
pub fn points_before_shrinkage(workspace: &Workspace, source: &Source) -> Result<Vec<Point>> {
    let streams = workspace.catalog.streams(&source.name)?;
    let names = shrunken(workspace, source)?.into_iter().filter_map(|size| size.shrinkage?.point);
    Ok(names.filter_map(|name| streams.point_named(&name)).collect())
}

/// Acknowledges all losses of the source. Returns a message for each.
pub fn accept_shrinkage(workspace: &Workspace, source: &Source) -> Result<Vec<String>> {
    let sizes = shrunken(workspace, source)?;
    baseline::change_baseline(workspace, &source.name, |baseline| {
        for size in &mut baseline.sizes {
            size.shrinkage = None;
        }
    })?;
    let losses = sizes.iter().filter_map(|size| describe(source, size));
    Ok(losses.map(|loss| format!("It was meant that {loss}")).collect())
}

/// Describes the loss in a measure, if it has one.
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
    let restore_advice =
        point.map(|point| format!("For the data as it was: lastset plan {name} --to gen:{}. ", point.generation));
    let mut advice = restore_advice.unwrap_or_default();
    if point.is_some() && source.continuous.is_some() {
        advice += &format!(
            "That is when its size was last measured, and it has been followed since. To lose less, name a time just \
             before the loss: lastset plan {name} --to TIME. "
        );
    }
    format!("{advice}If that was meant: lastset acknowledge {name}")
}
