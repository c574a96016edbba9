//! `lastset status --check`: the output and the exit codes of a Nagios plug-in.

use serde_json::json;

use crate::cli::{Exit, Outcome};
use crate::error::Result;
use crate::model::words;
use crate::ops::status::{Health, SourceStatus, Status};
use crate::text::Text;

// Nagios gives the exit codes 0 to 3 meanings of its own.
const OK: Exit = Exit::Done;
const WARNING: Exit = Exit::Failed;
const CRITICAL: Exit = Exit::Usage;
const UNKNOWN: Exit = Exit::InPart;

pub fn outcome(status: Result<Status>) -> Outcome {
    let status = match status {
        Ok(status) => status,
        Err(error) => {
            let text = Text::of(format!("LASTSET UNKNOWN - {error}"));
            return Outcome::new(&json!({}), text).error(Some(error)).exit(UNKNOWN);
        }
    };
    let exit = match status.health {
        Health::Ok => OK,
        Health::Warning => WARNING,
        Health::Critical => CRITICAL,
    };
    Outcome::new(&status, describe(&status)).exit(exit)
}

/// One line with the performance data after a `|`, and then a line for each problem.
fn describe(status: &Status) -> Text {
    let without_bars = |message: &str| message.replace('|', "/");
    let headline = match &status.problems[..] {
        [] => format!("{} backed up", words::count(status.sources.len(), "source", "sources")),
        [only] => without_bars(&only.message),
        [first, rest @ ..] => format!("{} (and {} more)", without_bars(&first.message), rest.len()),
    };
    let data: String = status.sources.iter().map(performance_data).collect();
    let mut text = Text::of(format!("LASTSET {} - {headline} |{data}", status.health.word().to_uppercase()));
    for problem in &status.problems {
        text.line(format!("{}: {}", problem.level.word().to_uppercase(), without_bars(&problem.message)));
    }
    text
}

fn performance_data(source: &SourceStatus) -> String {
    let name = &source.source;
    let at_stake = source.seconds_at_stake.map_or("U".to_owned(), |seconds| format!("{seconds:.0}s"));
    let risks = source.exposure.risks.len();
    format!(" '{name}_at_stake'={at_stake} '{name}_live_logs'={}B '{name}_risks'={risks}", source.live_log_bytes)
}
