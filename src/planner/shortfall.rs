//! Explains why a plan stops before its target.

use std::collections::BTreeSet;

use super::{Available, Gap, Request, Shortfall, newest_with_open_log};
use crate::model::{HeldBase, HeldRun, History, Holder, MediumId, Range, StreamId};

/// The bases that alone held the last changes before the target, and cannot be read.
pub(super) fn lost_open_log(available: &Available, request: &Request) -> Vec<HeldBase> {
    let is_candidate = |base: &&HeldBase| {
        base.stream == available.stream.id && request.wants(&base.database) && !request.is_too_late(base)
    };
    let newest = newest_with_open_log(available.history.bases.iter().filter(is_candidate), request.target.number);
    let survives =
        |base: &HeldBase| available.bases.iter().any(|readable| readable.open_log_digest == base.open_log_digest);
    newest.into_values().filter(|base| !survives(base)).cloned().collect()
}

/// Adds to `shortfall` what is missing in `unreached`, the part of a stream that the plan does not reach.
pub(super) fn explain(shortfall: &mut Shortfall, available: &Available, request: &Request, unreached: Range) {
    let Available { history, stream, .. } = *available;
    let is_lost = |id: StreamId, holder: &Holder| id == stream.id && !request.can_read(history, holder);
    for base in &history.bases {
        if is_lost(base.stream, &base.holder) && unreached.contains(base.ready) && request.wants(&base.database) {
            shortfall.lost_bases.push(base.clone());
        }
    }
    if !stream.logged {
        return;
    }
    // A folded log is of no use for a target inside it, so those generations are a gap.
    let stranded = available.runs.iter().filter(|run| !run.is_folded || run.last <= unreached.last);
    let stranded = Range::merge(stranded.filter_map(|run| run.covered().intersect(unreached)));
    let lost_runs: Vec<&HeldRun> = history.runs.iter().filter(|run| is_lost(run.stream, &run.holder)).collect();
    let mut gaps = Vec::new();
    for range in unreached.without(&stranded) {
        let runs = lost_runs.iter().filter(|run| run.covered().intersect(range).is_some());
        let mut holders: Vec<&Holder> = runs.map(|run| &run.holder).collect();
        // The generation of a tree's full is in no log.
        if holders.is_empty() {
            let bases =
                shortfall.lost_bases.iter().filter(|base| base.stream == stream.id && range.contains(base.ready));
            holders.extend(bases.map(|base| &base.holder));
        }
        gaps.push(Gap { stream: stream.id, range, media: media_at_fault(history, request, &holders) });
    }
    // Streams are visited newest first, and the gaps are listed oldest first.
    shortfall.gaps.splice(0..0, gaps);
    shortfall.stranded.splice(0..0, stranded);
}

/// The media that keep these holders from being read: all media of a damaged holder, and any that cannot be loaded.
fn media_at_fault(history: &History, request: &Request, holders: &[&Holder]) -> Vec<MediumId> {
    let mut at_fault = BTreeSet::new();
    for holder in holders {
        at_fault.extend(holder.media.iter().copied().filter(|id| holder.damaged || !request.can_load(history, id)));
    }
    at_fault.into_iter().collect()
}
