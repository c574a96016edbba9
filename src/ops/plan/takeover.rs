//! Asks a source's servers whether one of them has taken over without any roll having seen it.
//!
//! For the time since the last roll, the data directory is the only witness, and it may be that of a server which has
//! been replaced. The same holds for what was collected while a host did not answer: an old primary that is restarted
//! writes on as if nothing had happened.

use tracing::debug;

use super::aim::Cutoff;
use crate::engine::{Primary, ServerAnswers, ServerEngine};
use crate::error::Result;
use crate::model::{Generation, Target, Timestamp, words};
use crate::ops::Workspace;
use crate::ops::state::source_state::SourceState;

#[derive(Default)]
pub struct Doubt {
    /// Set if the source is known to have gone on elsewhere before the target.
    pub cutoff: Option<Cutoff>,
    pub warning: Option<String>,
}

pub fn ask_servers(
    workspace: &Workspace,
    server: &dyn ServerEngine,
    source_state: &mut SourceState,
    target: Target,
) -> Result<Doubt> {
    let Some(newest) = source_state.newest(workspace)? else { return Ok(Doubt::default()) };
    let has_witness = source_state.log_end.is_some() || source_state.live.iter().any(|log| log.is_uncollected);
    let hosts_missed_since = server.hosts_missed_since();
    let is_in_doubt = match target {
        Target::Time(time) => {
            has_witness && newest.covered_until() < Some(time) || hosts_missed_since.is_some_and(|since| since < time)
        }
        Target::Latest => has_witness && server.can_fail_over(),
        _ => false,
    };
    if !is_in_doubt {
        return Ok(Doubt::default());
    }
    let ServerAnswers { primary, silent } = server.ask_servers();
    debug!(has_primary = primary.is_some(), silent = silent.len(), "asked the servers about a takeover");
    let takeover = primary.as_ref().and_then(|primary| unseen_takeover(primary, &newest, source_state));
    if target == Target::Latest {
        return Ok(Doubt { cutoff: None, warning: takeover });
    }
    if let Some(primary) = &primary {
        note_still_running(primary, &newest, source_state);
    }
    let last_sure = hosts_missed_since.or(newest.covered_until());
    if let Some(reason) = takeover {
        return Ok(Doubt { cutoff: Some(Cutoff { time: last_sure, reason }), warning: None });
    }
    if !server.can_fail_over() || silent.is_empty() {
        return Ok(Doubt::default());
    }
    let reasons: Vec<String> = silent.iter().map(ToString::to_string).collect();
    Ok(Doubt { cutoff: None, warning: Some(format!("{}: {}", missed_takeover(last_sure), reasons.join("; "))) })
}

/// Describes the takeover, if the primary is on a timeline of this cluster that the catalog does not know.
fn unseen_takeover(primary: &Primary, newest: &Generation, source_state: &SourceState) -> Option<String> {
    let is_unseen = primary.stream.signature == newest.stream.signature
        && source_state.history.stream_named(&primary.stream).is_none();
    is_unseen.then(|| {
        format!(
            "the server at {} has taken over on timeline {}, and no roll has collected any of its WAL",
            primary.address, primary.stream.branch
        )
    })
}

/// A server that runs in the data directory and answers as the primary has committed nothing that is not there.
fn note_still_running(primary: &Primary, newest: &Generation, source_state: &mut SourceState) {
    let Some(end) = source_state.log_end.as_mut().filter(|end| primary.is_local && primary.stream == end.stream) else {
        return;
    };
    // A server that was put back from a copy is behind its own collected WAL.
    let is_behind = primary.stream == newest.stream && newest.extent.is_none_or(|extent| primary.position < extent.end);
    if !is_behind {
        end.alive = end.alive.max(end.running);
    }
}

fn missed_takeover(last_sure: Option<Timestamp>) -> String {
    let since = last_sure.map_or("the last roll".to_owned(), words::time_with_zone);
    format!("if a host that gives no answer has taken over since {since}, its commits are missing")
}
