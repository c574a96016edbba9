//! One file for each screen. Each lists its own keys, from which the bottom line and the help are made.

mod backup;
mod browser;
mod chain;
mod events;
mod jobs;
mod media;
mod overview;
mod restore;
mod setup;

use std::ffi::OsString;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Position, Rect};
pub use setup::Setup;

use super::dialog::Dialog;
use super::paint::Keys;
use super::worker::{Arguments, Ask, Facts, News};
use crate::ops::status::SourceStatus;

pub const TITLES: [&str; 7] = ["Overview", "Chain", "Backup", "Restore", "Media", "Jobs", "Events"];
const CHAIN: usize = 1;
const BACKUP: usize = 2;
const RESTORE: usize = 3;

pub fn all() -> [Box<dyn Screen>; 7] {
    [
        Box::<overview::Overview>::default(),
        Box::<chain::Chain>::default(),
        Box::new(backup::Backup::new()),
        Box::new(restore::Restore::new()),
        Box::<media::Media>::default(),
        Box::<jobs::Jobs>::default(),
        Box::<events::Events>::default(),
    ]
}

/// What is carried from one screen to the next.
#[derive(Default)]
pub struct Focus {
    source: String,
    /// Set by the chain screen, and taken by the restore screen.
    what_if: Option<WhatIf>,
}

/// A scenario from the chain screen, as the arguments of `plan` or `restore`.
struct WhatIf {
    /// The value of `--to`, or empty for the latest point.
    target: String,
    flags: Arguments,
}

pub struct Context<'a> {
    pub facts: &'a Facts,
    pub focus: &'a mut Focus,
    pub asks: &'a mut Vec<Ask>,
    pub dialog: &'a mut Option<Dialog>,
    /// The screen to go to.
    pub next: Option<usize>,
}

impl<'a> Context<'a> {
    fn run(&mut self, command: Arguments) {
        *self.dialog = Some(Dialog::run(command, self.asks));
    }

    /// The source that has the focus, or else the first source.
    fn source(&self) -> Option<&'a SourceStatus> {
        let all = &self.facts.status.sources;
        all.iter().find(|source| source.source == self.focus.source).or(all.first())
    }
}

fn arguments<const N: usize>(words: [&str; N]) -> Arguments {
    words.into_iter().map(Into::into).collect()
}

/// Expands a leading `~`, as a shell would.
fn expand_home(typed: &str) -> String {
    if let Some(rest) = typed.strip_prefix('~')
        && (rest.is_empty() || rest.starts_with('/'))
        && let Some(home) = std::env::home_dir()
    {
        return format!("{}{rest}", home.display());
    }
    typed.to_owned()
}

/// `flag value` for each value that is not empty.
fn flagged<'a>(flag: &'a str, values: impl IntoIterator<Item = &'a str>) -> impl Iterator<Item = OsString> {
    values.into_iter().filter(|value| !value.is_empty()).flat_map(move |value| [flag.into(), value.into()])
}

pub trait Screen {
    /// The screen's description in the help.
    fn about(&self) -> &'static str;
    fn keys(&self) -> Keys;
    /// The command line that prints what the screen shows, or that does what Enter would do.
    fn command(&self, facts: &Facts) -> Option<Arguments>;
    /// Is called when the screen comes up, and whenever the facts have changed.
    fn refresh(&mut self, context: &mut Context);
    /// Returns whether the key was used.
    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool;
    fn click(&mut self, at: Position, context: &mut Context);
    fn draw(&mut self, frame: &mut Frame, area: Rect, facts: &Facts);

    fn take(&mut self, _news: News, _context: &mut Context) {}

    /// Whether letters and digits are typed into a field now, and so are not commands.
    fn is_typing(&self) -> bool {
        false
    }
}
