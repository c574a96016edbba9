use super::{Context, Outcome};
use crate::error::Result;
use crate::model::{Event, SetSummary, parse_local_time, words};
use crate::ops::list;
use crate::ops::list::EventFilter;
use crate::text::{Span, Text, Tone, Toned, or_dash};

/// List backup sets and the log generations each holds
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lastset sets\n  lastset sets mail --json")]
pub struct SetsArgs {
    source: Option<String>,
}

/// Show the event log
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lastset events\n  lastset events mail --problems --since \"2 days ago\"")]
pub struct EventsArgs {
    source: Option<String>,

    /// Only events from this time on
    #[arg(long, value_name = "TIME")]
    since: Option<String>,

    /// Only warnings and errors
    #[arg(long)]
    problems: bool,

    /// Only the newest N
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<u32>,
}

pub fn sets(args: &SetsArgs, context: &Context) -> Result<Outcome> {
    let sets = list::sets(&context.workspace_to_read()?, args.source.as_deref())?;
    if sets.is_empty() {
        return Ok(Outcome::new(
            &sets,
            Text::of("No sets yet. `lastset backup SOURCE` writes one, and `lastset media scan` finds existing ones."),
        ));
    }
    let row = |set: &SetSummary| -> Vec<Span> {
        let media = match &set.media[..] {
            [first, _, _, ..] => format!("{first} and {} more", set.media.len() - 1),
            media => media.join(", "),
        };
        vec![
            set.set.to_string().into(),
            set.source.as_str().into(),
            match set.copy_of {
                Some(original) => format!("{} (from {original})", set.kind).into(),
                None if set.replica => "live logs".into(),
                None => set.kind.word().into(),
            },
            set.state.tone().on(format!("{}{}", set.state, if set.on_hold { ", on hold" } else { "" })),
            words::time(set.started).into(),
            or_dash(Some(set.databases.join(","))).into(),
            (or_dash(set.generations)
                + &set
                    .timeline
                    .filter(|timeline| *timeline > 1)
                    .map(|timeline| format!(" (timeline {timeline})"))
                    .unwrap_or_default())
                .into(),
            or_dash(set.truncated).into(),
            or_dash(set.finished.map(|_| words::size(set.bytes_stored))).into(),
            set.error.as_ref().map_or_else(|| media.into(), |error| Tone::Faint.on(error)),
        ]
    };
    let mut text = Text::default();
    let headers = ["SET>", "SOURCE", "TYPE", "STATE", "STARTED", "BASES", "LOGS", "TRUNCATED", "STORED>", "MEDIA"];
    text.table(0, &headers, sets.iter().map(row));
    Ok(Outcome::new(&sets, text))
}

pub fn events(args: &EventsArgs, context: &Context) -> Result<Outcome> {
    let since = args.since.as_deref().map(parse_local_time).transpose()?;
    let filter = EventFilter { source: args.source.clone(), since, problems_only: args.problems, limit: args.limit };
    let events = list::events(&context.workspace_to_read()?, &filter)?;
    if events.is_empty() {
        return Ok(Outcome::new(&events, Text::of("No events.")));
    }
    let row = |event: &Event| -> Vec<Span> {
        let (time, source) = (words::time(event.time), or_dash(event.source.as_ref()));
        vec![
            time.into(),
            event.id.to_string().into(),
            event.level.tone().on(event.level),
            source.into(),
            or_dash(event.set).into(),
            event.message.as_str().into(),
        ]
    };
    let mut text = Text::default();
    text.table(0, &["TIME", "EVENT>", "LEVEL", "SOURCE", "SET>", "MESSAGE"], events.iter().map(row));
    Ok(Outcome::new(&events, text))
}
