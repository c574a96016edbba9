//! `lastset sets` and `lastset events`: tables from the catalog.

use std::collections::BTreeMap;

use super::{Context, Outcome};
use crate::error::Result;
use crate::model::{Event, Range, SetState, SetSummary, parse_local_time, words};
use crate::ops::list::{self, EventFilter};
use crate::text::{Span, Text, Tone, Toned, followed_media, or_dash, stretches};

/// List backup sets and the log generations each holds
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lastset sets\n  lastset sets mail --json")]
pub struct SetsArgs {
    source: Option<String>,

    /// Give each followed set a line of its own
    #[arg(long)]
    each: bool,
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
    let mut text = Text::default();
    let headers = ["SET>", "SOURCE", "TYPE", "STATE", "STARTED", "BASES", "LOGS", "TRUNCATED", "STORED>", "MEDIA"];
    // For each source, its last set that was not followed. A stretch ends there.
    let mut last_backups = BTreeMap::new();
    let is_settled = |set: &&SetSummary| args.each || !set.followed || set.state != SetState::Running;
    let lines = stretches(sets.iter().filter(is_settled), |set| {
        if !set.followed {
            last_backups.insert(&set.source, set.set);
        }
        let is_plain = set.followed && !set.on_hold && set.state != SetState::Damaged && !args.each;
        is_plain.then(|| (&set.source, &set.followed_to, set.state, last_backups.get(&set.source).copied()))
    });
    text.table(0, &headers, lines.iter().map(|sets| stretch_row(sets)));
    Ok(Outcome::new(&sets, text))
}

fn stretch_row(sets: &[&SetSummary]) -> Vec<Span> {
    let [first, .., last] = sets else { return sets.iter().flat_map(|set| set_row(set)).collect() };
    let logs = Range::merge(sets.iter().filter_map(|set| set.generations));
    let logs: Vec<String> = logs.iter().map(Range::to_string).collect();
    vec![
        format!("{}-{}", first.set, last.set).into(),
        first.source.as_str().into(),
        "followed".into(),
        first.state.tone().on(first.state),
        words::time(first.started).into(),
        "-".into(),
        or_dash(Some(words::few(&logs))).into(),
        "-".into(),
        words::size(sets.iter().map(|set| set.bytes_stored).sum()).into(),
        format!("{} in {}", followed_media(sets.len()), or_dash(first.followed_to.as_ref())).into(),
    ]
}

fn set_row(set: &SetSummary) -> Vec<Span> {
    let kind = match set.copy_of {
        Some(original) => format!("{} (from {original})", set.kind),
        None if set.followed => "followed".to_owned(),
        None if set.replica => "live logs".to_owned(),
        None => set.kind.word().to_owned(),
    };
    let mut logs = or_dash(set.generations);
    if let Some(timeline) = set.timeline
        && timeline > 1
    {
        logs += &format!(" (timeline {timeline})");
    }
    let media = match (&set.error, &set.media[..]) {
        (Some(error), _) => Tone::Faint.on(error),
        (None, [first, _, _, ..]) => format!("{first} and {} more", set.media.len() - 1).into(),
        (None, media) => media.join(", ").into(),
    };
    vec![
        set.set.to_string().into(),
        set.source.as_str().into(),
        kind.into(),
        set.state.tone().on(format!("{}{}", set.state, if set.on_hold { ", on hold" } else { "" })),
        words::time(set.started).into(),
        or_dash(Some(set.databases.join(","))).into(),
        logs.into(),
        or_dash(set.truncated).into(),
        or_dash(set.finished.map(|_| words::size(set.bytes_stored))).into(),
        media,
    ]
}

pub fn events(args: &EventsArgs, context: &Context) -> Result<Outcome> {
    let since = match &args.since {
        Some(text) => Some(parse_local_time(text)?),
        None => None,
    };
    let filter = EventFilter { source: args.source.clone(), since, problems_only: args.problems, limit: args.limit };
    let events = list::events(&context.workspace_to_read()?, &filter)?;
    if events.is_empty() {
        return Ok(Outcome::new(&events, Text::of("No events.")));
    }
    let mut text = Text::default();
    text.table(0, &["TIME", "EVENT>", "LEVEL", "SOURCE", "SET>", "MESSAGE"], events.iter().map(event_row));
    Ok(Outcome::new(&events, text))
}

fn event_row(event: &Event) -> Vec<Span> {
    vec![
        words::time(event.time).into(),
        event.id.to_string().into(),
        event.level.tone().on(event.level),
        or_dash(event.source.as_ref()).into(),
        or_dash(event.set).into(),
        event.message.as_str().into(),
    ]
}
