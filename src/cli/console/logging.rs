//! `-v` and `LASTSET_LOG`: a trace on stderr of what is opened, locked and sent, with how long it took.
//!
//! Only lastset's own trace is ever shown. A library's trace could have a password or a signed request in it.

use std::io::{self, Write};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::layer::SubscriberExt;

use crate::error::{Error, Result, suggest};
use crate::text::clean;

const VARIABLE: &str = "LASTSET_LOG";
const CRATE: &str = env!("CARGO_CRATE_NAME");
/// The modules that can be named in the variable.
const PARTS: [&str; 11] =
    ["catalog", "cli", "config", "engine", "hook", "lock", "media", "ops", "schedule", "snapshot", "sys"];

/// `verbosity` is how often `-v` was given.
pub fn start(verbosity: u8) -> Result<()> {
    let chosen = std::env::var_os(VARIABLE).unwrap_or_default();
    let targets = match verbosity {
        0 if chosen.is_empty() => return Ok(()),
        0 => parse(&chosen.to_string_lossy())?,
        1 => Targets::new().with_default(LevelFilter::DEBUG),
        _ => Targets::new().with_default(LevelFilter::TRACE),
    };
    let is_wanted = filter_fn(move |metadata| {
        metadata.target().split("::").next() == Some(CRATE) && targets.would_enable(metadata.target(), metadata.level())
    });
    // A step that hangs never closes, so its start is shown too.
    let span_events = FmtSpan::NEW | FmtSpan::CLOSE;
    let lines = tracing_subscriber::fmt::layer().with_writer(|| CleanLine).with_span_events(span_events);
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines.with_filter(is_wanted)))
        .map_err(|cause| Error::failed(format!("the trace cannot be started: {cause}")))
}

/// Parses a list such as `debug,media=trace`.
fn parse(text: &str) -> Result<Targets> {
    let mut targets = Targets::new();
    for part in text.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        let (module, level) = part.rsplit_once('=').unwrap_or(("", part));
        let level: LevelFilter = level.trim().parse().map_err(|_| {
            Error::usage(format!("{VARIABLE}: `{level}` is not a level"))
                .hint("Write it like debug, trace or debug,media=trace.")
        })?;
        targets = match module.trim().trim_start_matches(CRATE).trim_start_matches(':') {
            "" => targets.with_default(level),
            module if PARTS.iter().any(|part| module.split("::").next() == Some(part)) => {
                targets.with_target(format!("{CRATE}::{module}"), level)
            }
            module => {
                return Err(Error::usage(format!("{VARIABLE}: there is no part `{module}`"))
                    .hint(suggest(module, "parts", PARTS)));
            }
        };
    }
    Ok(targets)
}

/// Writes one event at a time to stderr. It escapes control characters, since values may have come from a medium.
struct CleanLine;

impl Write for CleanLine {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(bytes);
        let line = format!("{}\n", clean(text.trim_end_matches('\n')));
        // A closed stderr is no reason to fail a backup.
        let _ = io::stderr().write_all(line.as_bytes());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn a_module_can_have_a_level_of_its_own() {
        for text in ["debug,media=trace", " DEBUG , lastset::media = Trace,"] {
            let targets = parse(text).unwrap();
            assert!(targets.would_enable("lastset::media::pool", &Level::TRACE), "{text}");
            assert!(targets.would_enable("lastset::lock", &Level::DEBUG), "{text}");
            assert!(!targets.would_enable("lastset::lock", &Level::TRACE), "{text}");
        }
        assert!(parse("loud").unwrap_err().message.contains("`loud` is not a level"));
        assert!(parse("medai=trace").unwrap_err().hint.unwrap().contains("`media`"));
    }
}
