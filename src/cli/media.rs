use super::text::{Span, Text, Tone, or_dash};
use super::{Context, Outcome};
use crate::error::Result;
use crate::model::{MediumState, Range, words};
use crate::ops::listing::{self, MediumReport};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List media, their state and their sets
    #[command(after_help = "Examples:\n  lastset media list\n  lastset media list --pool usb")]
    List {
        #[arg(long, short)]
        pool: Option<String>,
    },
    /// Say what has become of a medium
    #[command(after_help = "\
States:
  good      it can be read; also forgets any damage found on it
  bad       it cannot be read, so plans go round it
  lost      it is gone, so plans go round it
  offsite   it is sound, and is used only when the media on site do not reach

Examples:
  lastset media mark mail-0002-full bad
  lastset media mark mail-0001-full offsite")]
    Mark {
        label: String,
        /// good, bad, lost or offsite
        #[arg(value_parser = mark)]
        state: MediumState,
    },
}

/// `damaged` is found, never declared.
fn mark(text: &str) -> Result<MediumState, &'static str> {
    text.parse().ok().filter(|state| *state != MediumState::Damaged).ok_or("choose good, bad, lost or offsite")
}

pub fn run(command: &Command, context: &Context) -> Result<Outcome> {
    let workspace = context.workspace()?;
    match command {
        Command::List { pool } => {
            let media = listing::media(&workspace, pool.as_deref())?;
            Ok(Outcome::new(&media, table(&media)))
        }
        Command::Mark { label, state } => {
            let medium = listing::mark(&workspace, label, *state)?;
            let mut text = Text::of(format!("Marked {} {state}.", medium.label));
            if !state.is_readable() {
                text.line("`lastset plan SOURCE` shows how far a restore gets without it.");
            }
            let warnings: Vec<String> =
                medium.note.iter().map(|note| format!("it still cannot be used: {note}")).collect();
            Ok(Outcome::new(&medium, text).warnings(&warnings))
        }
    }
}

fn table(media: &[MediumReport]) -> Text {
    if media.is_empty() {
        return Text::of("No media yet. `lastset backup SOURCE` writes one.");
    }
    let row = |medium: &MediumReport| -> Vec<Span> {
        let tone = match medium.state {
            MediumState::Good | MediumState::Offsite => Tone::Plain,
            MediumState::Damaged => Tone::Warning,
            MediumState::Bad | MediumState::Lost => Tone::Bad,
        };
        let sets = Range::merge(medium.sets.iter().map(|set| Range::single(set.unsigned_abs())));
        vec![
            medium.label.as_str().into(),
            medium.pool.as_str().into(),
            tone.on(medium.state),
            words::time(medium.created).into(),
            or_dash(medium.bytes.map(words::size)).into(),
            or_dash(Some(sets.iter().map(Range::to_string).collect::<Vec<_>>().join(","))).into(),
            or_dash(medium.note.as_ref().or(medium.path.as_ref())).into(),
        ]
    };
    let mut text = Text::default();
    text.table(0, &["LABEL", "POOL", "STATE", "CREATED", "SIZE>", "SETS", "WHERE"], media.iter().map(row));
    text
}
