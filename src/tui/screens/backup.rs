//! The backup screen: a form for taking one backup now.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{Context, Screen, arguments, flagged};
use crate::model::{BackupType, words};
use crate::text::{Text, Tone, or_dash};
use crate::tui::form::{Field, Form};
use crate::tui::paint::{self, Keys};
use crate::tui::worker::{Arguments, Facts};

pub struct Backup {
    form: Form,
}

impl Backup {
    pub fn new() -> Self {
        let no_options = [""; 0];
        let types = [BackupType::Full, BackupType::Incremental, BackupType::Differential, BackupType::Copy];
        Self {
            form: Form::new([
                Field::choice("Source", no_options),
                Field::choice("Type", types),
                Field::ticks("Databases"),
                Field::choice("Pool", no_options),
            ]),
        }
    }

    fn kind(&self) -> BackupType {
        self.form.value("Type").parse().unwrap_or(BackupType::Full)
    }

    fn changed(&mut self, context: &mut Context) {
        self.form.value("Source").clone_into(&mut context.focus.source);
        self.refresh(context);
    }
}

impl Screen for Backup {
    fn about(&self) -> &'static str {
        "Takes one backup now. Cancelling it loses nothing. For backups on a schedule, see Jobs."
    }

    fn keys(&self) -> Keys {
        [self.form.keys(), vec![("Enter", "back up")]].concat()
    }

    fn command(&self, _facts: &Facts) -> Option<Arguments> {
        let source = self.form.value("Source");
        let databases = self.form.ticked("Databases");
        if source.is_empty() || databases.as_ref().is_some_and(|names| names.is_empty()) {
            return None;
        }
        let mut command = arguments(["backup", source, "--type", self.kind().word()]);
        command.extend(flagged("--pool", [self.form.value("Pool")]));
        command.extend(flagged("--database", databases.into_iter().flatten()));
        Some(command)
    }

    fn refresh(&mut self, context: &mut Context) {
        self.form.offer("Source", context.facts.status.sources.iter().map(|source| &source.source));
        self.form.offer("Pool", context.facts.config.pools.iter().map(|pool| &pool.name));
        if let Some(source) = context.source() {
            self.form.set("Source", &source.source);
            self.form.offer("Databases", source.databases.iter().map(|database| &database.name));
            self.form.show("Databases", source.databases.len() > 1 && self.kind().takes_databases());
        }
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        if key == KeyCode::Enter
            && let Some(command) = self.command(context.facts)
        {
            context.run(command);
        }
        let is_used = self.form.key(key);
        self.changed(context);
        is_used
    }

    fn click(&mut self, at: Position, context: &mut Context) {
        self.form.click(at);
        self.changed(context);
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, Facts { status, .. }: &Facts) {
        let [fields, about] = Layout::vertical([Constraint::Length(6), Constraint::Fill(1)]).areas(area);
        let room = paint::section(frame, fields, "Back up now");
        self.form.draw(frame, room);
        let Some(source) = status.sources.iter().find(|source| source.source == self.form.value("Source")) else {
            return;
        };
        let mut text = Text::of(match (self.kind(), source.engine.capabilities().has_live_logs) {
            (BackupType::Full, false) => "A full takes every file.",
            (BackupType::Copy, false) => "A copy takes every file, and later backups do not count from it.",
            (BackupType::Incremental, false) => "An incremental takes the changes since the last full or incremental.",
            (BackupType::Differential, false) => "A differential takes the changes since the last full.",
            (BackupType::Full, true) => "A full takes the databases and all closed logs, and then truncates logs.",
            (BackupType::Copy, true) => "A copy takes the databases and all closed logs, and truncates nothing.",
            (BackupType::Incremental, true) => "An incremental takes all closed logs, and then truncates them.",
            (BackupType::Differential, true) => "A differential takes all closed logs, and truncates nothing.",
        });
        if source.live_logs > 0 {
            text.line(format!(
                "On disk now: {} in {}.",
                words::size(source.live_log_bytes),
                words::count(source.live_logs, "generation", "generations")
            ));
        }
        for tape in status.next_tapes.iter().filter(|tape| tape.pool == self.form.value("Pool")) {
            text.line(
                Tone::Strong.on(format!("It will ask for {}.", tape.label.as_deref().unwrap_or("a blank cartridge"))),
            );
        }
        let rows = source.databases.iter().map(|database| {
            let times = [database.previous_full, database.previous_incremental]
                .map(|last| or_dash(last.map(|last| paint::minute(last.time))).into());
            [database.name.as_str().into()].into_iter().chain(times).collect()
        });
        text.blank();
        text.table(0, &["DATABASE", "PREVIOUS FULL", "PREVIOUS INCREMENTAL"], rows);
        let room = paint::section(frame, about, &source.source);
        paint::text(frame, room, &text, &mut 0);
    }
}
