//! The welcome screen, which is shown while there is no config.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Rect};

use super::{arguments, expand_home, flagged};
use crate::text::{Text, Tone};
use crate::tui::dialog::{Dialog, Reading};
use crate::tui::form::{Field, Form};
use crate::tui::list::List;
use crate::tui::paint::{self, Keys};
use crate::tui::worker::{Arguments, Ask};

/// A way to get a first config. It asks for one value, and runs a command with it.
struct Start {
    title: &'static str,
    /// The label of the field for the value.
    label: &'static str,
    hint: &'static str,
    command: [&'static str; 2],
}

/// The rows of the list that follow the demo's.
static STARTS: [Start; 4] = [
    Start {
        title: "Back up SQLite",
        label: "Database",
        hint: "a file, such as /srv/app/app.db",
        command: ["init", "--sqlite"],
    },
    Start {
        title: "Back up PostgreSQL",
        label: "Server",
        hint: "such as host=/run/postgresql user=backup",
        command: ["init", "--postgres"],
    },
    Start { title: "Back up files", label: "Folder", hint: "such as /home", command: ["init", "--files"] },
    Start {
        title: "Find old backups",
        label: "Media",
        hint: "a folder of .bkf files, a tape drive, or s3://BUCKET",
        command: ["media", "scan"],
    },
];

impl Start {
    fn dialog(&'static self) -> Dialog {
        let mut fields = vec![Field::text(self.label, self.hint)];
        if self.command[0] == "init" {
            fields.push(Field::text("Back up to", "a folder, best on another disk; by default ./media"));
        }
        Dialog::form(self.title.to_owned(), Form::new(fields), |form| self.read(form))
    }

    fn read(&self, form: &Form) -> Reading {
        let value = form.value(self.label);
        let folder = expand_home(form.value("Back up to"));
        let mut command = arguments(self.command);
        command.push(expand_home(value).into());
        command.extend(flagged("--disk", [folder.as_str()]));
        let text = Text::of("This writes lastset.toml in the current folder.");
        Reading { text, command: (!value.is_empty()).then_some(command) }
    }
}

pub struct Setup {
    list: List,
}

impl Default for Setup {
    fn default() -> Self {
        let mut list = List::default();
        let mut rows = vec![vec!["See the demo".into(), Tone::Faint.on("a medium dies, and a restore gets round it")]];
        rows.extend(STARTS.iter().map(|start| vec![start.title.into(), Tone::Faint.on(start.hint)]));
        list.fill(rows);
        Self { list }
    }
}

impl Setup {
    pub fn keys(&self) -> Keys {
        vec![("↑↓", "choose"), ("Enter", "go")]
    }

    pub fn command(&self) -> Option<Arguments> {
        match self.list.selected()? {
            0 => Some(arguments(["demo"])),
            index => Some(arguments(STARTS[index - 1].command)),
        }
    }

    pub fn key(&mut self, key: KeyCode, dialog: &mut Option<Dialog>, asks: &mut Vec<Ask>) -> bool {
        if self.list.key(key) {
            return true;
        }
        let Some(index) = self.list.selected().filter(|_| key == KeyCode::Enter) else { return false };
        *dialog = Some(match index {
            0 => Dialog::run(arguments(["demo"]), asks),
            _ => STARTS[index - 1].dialog(),
        });
        true
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect) {
        let room = paint::section(frame, area, "Welcome");
        let [welcome, choices] = Layout::vertical([Constraint::Length(4), Constraint::Fill(1)]).areas(room);
        let mut text = Text::of("");
        text.line(
            "lastset backs up databases and file trees, and knows how far you can still restore when a medium \
             dies. There is no config here yet.",
        );
        paint::text(frame, welcome, &text, &mut 0);
        self.list.draw(frame, choices, &["", ""], "");
    }
}
