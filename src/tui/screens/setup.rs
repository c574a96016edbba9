//! What there is before there is a config.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Rect};

use super::{expand_home, flagged, words};
use crate::text::{Text, Tone};
use crate::tui::dialog::Dialog;
use crate::tui::form::{Field, Form};
use crate::tui::list::List;
use crate::tui::paint;
use crate::tui::paint::Keys;
use crate::tui::worker::{Ask, Words};

/// What it is called, what it asks for, a hint, and the command that takes the answer.
const WAYS: [(&str, &str, &str, [&str; 2]); 5] = [
    ("See the demo", "", "a medium dies, and a restore gets round it", ["", ""]),
    ("Back up SQLite", "Database", "a file, such as /srv/app/app.db", ["init", "--sqlite"]),
    ("Back up PostgreSQL", "Server", "such as host=/run/postgresql user=backup", ["init", "--postgres"]),
    ("Back up files", "Folder", "such as /home", ["init", "--files"]),
    ("Find old backups", "Media", "a folder of .bkf files, a tape drive, or s3://BUCKET", ["media", "scan"]),
];

pub struct Setup {
    list: List,
}

impl Default for Setup {
    fn default() -> Self {
        let mut list = List::default();
        list.fill(WAYS.map(|(name, _, hint, _)| vec![name.into(), Tone::Faint.on(hint)]));
        Self { list }
    }
}

impl Setup {
    pub fn keys(&self) -> Keys {
        vec![("↑↓", "choose"), ("Enter", "go")]
    }

    pub fn command(&self) -> Option<Words> {
        self.list.selected().map(|index| if index == 0 { words(["demo"]) } else { words(WAYS[index].3) })
    }

    pub fn key(&mut self, key: KeyCode, dialog: &mut Option<Dialog>, asks: &mut Vec<Ask>) -> bool {
        if self.list.key(key) {
            return true;
        }
        let Some(index) = self.list.selected().filter(|_| key == KeyCode::Enter) else { return false };
        let (title, label, hint, command) = WAYS[index];
        let pool = (command[0] == "init")
            .then(|| Field::text("Back up to", "a folder, best on another disk; by default ./media"));
        *dialog = Some(match index {
            0 => Dialog::run(words(["demo"]), asks),
            _ => Dialog::form(
                title.to_owned(),
                Form::new([Field::text(label, hint)].into_iter().chain(pool)),
                move |form| {
                    let folder = expand_home(form.value("Back up to"));
                    let all = words(command)
                        .into_iter()
                        .chain([expand_home(form.value(label)).into()])
                        .chain(flagged("--disk", [folder.as_str()]));
                    (
                        Text::of("This writes lastset.toml in the current folder."),
                        (!form.value(label).is_empty()).then(|| all.collect()),
                    )
                },
            ),
        });
        true
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect) {
        let room = paint::section(frame, area, "Welcome");
        let [words, ways] = Layout::vertical([Constraint::Length(4), Constraint::Fill(1)]).areas(room);
        let mut text = Text::of("");
        text.line("lastset backs up databases and file trees, and knows how far you can still restore when a medium dies. There is no config here yet.");
        paint::text(frame, words, &text, &mut 0);
        self.list.draw(frame, ways, &["", ""], "");
    }
}
