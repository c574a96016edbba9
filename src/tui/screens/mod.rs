//! One file for each screen. Each lists its own keys, from which the bottom line and the help are made.

mod backup;
mod browser;
mod chain;
mod events;
mod jobs;
mod lanes;
mod media;
mod overview;
mod restore;
mod setup;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Position, Rect};
pub use setup::Setup;

use super::dialog::Dialog;
use super::paint::Keys;
use super::worker::{Ask, Facts, News, Words};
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

/// What goes along from one screen to the next.
#[derive(Default)]
pub struct Focus {
    source: String,
    /// From the chain to a restore: the target, and further flags.
    what_if: Option<(String, Words)>,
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
    fn run(&mut self, command: Words) {
        *self.dialog = Some(Dialog::run(command, self.asks));
    }

    fn source(&self) -> Option<&'a SourceStatus> {
        let all = &self.facts.status.sources;
        all.iter().find(|source| source.source == self.focus.source).or(all.first())
    }
}

fn words<const N: usize>(words: [&str; N]) -> Words {
    words.into_iter().map(Into::into).collect()
}

/// As a shell would.
fn expand_home(typed: &str) -> String {
    let rest = typed.strip_prefix('~').filter(|rest| rest.is_empty() || rest.starts_with('/'));
    rest.zip(std::env::home_dir()).map_or(typed.to_owned(), |(rest, home)| format!("{}{rest}", home.display()))
}

/// `flag value` for each value that is not empty.
fn flagged<'a>(flag: &'a str, values: impl IntoIterator<Item = &'a str>) -> impl Iterator<Item = std::ffi::OsString> {
    values.into_iter().filter(|value| !value.is_empty()).flat_map(move |value| [flag.into(), value.into()])
}

pub trait Screen {
    /// For the help.
    fn about(&self) -> &'static str;
    fn keys(&self) -> Keys;
    /// The command line that does what it shows, or what Enter would.
    fn command(&self, facts: &Facts) -> Option<Words>;
    /// When it comes up, and whenever the facts have changed.
    fn refresh(&mut self, context: &mut Context);
    /// Returns whether the key meant anything here.
    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool;
    fn click(&mut self, at: Position, context: &mut Context);
    fn draw(&mut self, frame: &mut Frame, area: Rect, facts: &Facts);

    fn take(&mut self, _news: News, _context: &mut Context) {}

    /// Whether letters and digits are text now.
    fn is_typing(&self) -> bool {
        false
    }
}
