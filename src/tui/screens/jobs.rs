//! The jobs screen: lists the jobs of the config, and runs, adds, edits and deletes them.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{Context, Screen, arguments, flagged};
use crate::config::{self, Job};
use crate::model::{JobKind, Schedule, Timestamp};
use crate::ops::status::JobStatus;
use crate::text::{Text, Tone, Toned, or_dash};
use crate::tui::dialog::{Dialog, Reading};
use crate::tui::form::{Field, Form};
use crate::tui::list::List;
use crate::tui::paint::{self, Keys};
use crate::tui::worker::{Arguments, Facts};

const KINDS: [JobKind; 9] = {
    use JobKind::*;
    [Full, Incremental, Differential, Copy, Roll, Verify, Heal, Drill, Expire]
};
const NO_POOL: &str = "any";

#[derive(Default)]
pub struct Jobs {
    list: List,
}

impl Jobs {
    fn selected<'a>(&self, facts: &'a Facts) -> Option<(&'a Job, &'a JobStatus)> {
        let status = facts.status.jobs.get(self.list.selected()?)?;
        Some((facts.config.job(&status.job_record.job).ok()?, status))
    }
}

fn next_times(text: &mut Text, schedule: &Schedule, now: Timestamp) {
    let rows = schedule.times_after(now).take(3).map(|time| {
        vec![schedule.local(time).format("%a %F %R").to_string().into(), Tone::Faint.on(paint::relative(time, now))]
    });
    text.table(0, &[], rows);
}

fn editor(facts: &Facts, job: Option<&Job>) -> Dialog {
    let config = &facts.config;
    let now = facts.status.time;
    let mut fields = Vec::new();
    if job.is_none() {
        fields.push(Field::text("Name", "such as nightly"));
    }
    fields.extend([
        Field::ticks("Sources"),
        Field::choice("Type", KINDS),
        Field::choice("Pool", config.pools.iter().map(|pool| pool.name.as_str()).chain([NO_POOL])),
        Field::text("Schedule", "minute hour day month weekday, or @daily"),
        Field::text("Time zone", "this machine's"),
    ]);
    let mut form = Form::new(fields);
    form.offer("Sources", config.sources.iter().map(|source| &source.name));
    if let Some(job) = job {
        form.tick_only("Sources", &job.sources);
        form.set("Type", job.kind.word());
        form.set("Pool", job.pool.as_deref().unwrap_or(NO_POOL));
        form.set("Schedule", job.schedule.as_ref().map_or("", |schedule| &schedule.text));
        form.set("Time zone", job.schedule.as_ref().and_then(|schedule| schedule.zone).map_or("", |zone| zone.name()));
    }
    let old = job.cloned();
    let names_in_use = Vec::from_iter(config.jobs.iter().map(|job| job.name.clone()));
    let title = job.map_or("Add a job".to_owned(), |job| format!("Edit {}", job.name));
    Dialog::form(title, form, move |form| read(form, old.as_ref(), &names_in_use, now))
}

/// `old` is the job that is being edited, or None for a new job.
fn read(form: &mut Form, old: Option<&Job>, names_in_use: &[String], now: Timestamp) -> Reading {
    form.show("Pool", !matches!(form.value("Type").parse(), Ok(JobKind::Roll | JobKind::Drill | JobKind::Expire)));
    let name = old.map_or(form.value("Name"), |job| &job.name);
    let schedule = parse_schedule(form);
    let mut text = Text::default();
    match &schedule {
        Ok(Some(schedule)) => next_times(&mut text, schedule, now),
        Ok(None) => text.line("With no schedule it runs only by hand."),
        Err(cause) => text.line(Tone::Warning.on(cause)),
    }
    let problem = if !config::is_name(name) {
        Some("It needs a name of letters, digits, - and _.")
    } else if old.is_none() && names_in_use.iter().any(|other| other == name) {
        Some("There is a job of that name.")
    } else if form.ticked("Sources").is_some_and(|names| names.is_empty()) {
        Some("Tick a source.")
    } else {
        None
    };
    if let Some(problem) = problem {
        text.line(Tone::Warning.on(problem));
    }
    let is_complete = problem.is_none() && schedule.is_ok();
    Reading { text, command: is_complete.then(|| set_command(form, name, old)) }
}

/// The value of a field, unless it is empty.
fn given<'a>(form: &'a Form, label: &str) -> Option<&'a str> {
    Some(form.value(label)).filter(|value| !value.is_empty())
}

fn parse_schedule(form: &Form) -> Result<Option<Schedule>, String> {
    let zone = match given(form, "Time zone") {
        Some(name) => Some(Schedule::parse_zone(name)?),
        None => None,
    };
    let Some(text) = given(form, "Schedule") else { return Ok(None) };
    Ok(Some(Schedule::parse(text, zone)?))
}

/// The `schedule set` command that saves the form.
fn set_command(form: &Form, name: &str, old: Option<&Job>) -> Arguments {
    let sources = form.ticked("Sources");
    let mut command = arguments(["schedule", "set", name, "--type", form.value("Type")]);
    command.extend(flagged("--source", sources.iter().flatten().copied()));
    let mut set = |flag: &str, value: Option<&str>, had_value: bool| match value {
        Some(value) => command.extend(arguments([flag, value])),
        // An empty value removes the key from the config.
        None if had_value => command.extend(arguments([flag, ""])),
        None => {}
    };
    let old_schedule = old.and_then(|job| job.schedule.as_ref());
    set("--source", None, sources.is_none() && old.is_some_and(|job| !job.is_for_all));
    set("--pool", given(form, "Pool").filter(|pool| *pool != NO_POOL), old.is_some_and(|job| job.pool.is_some()));
    set("--schedule", given(form, "Schedule"), old_schedule.is_some());
    set("--timezone", given(form, "Time zone"), old_schedule.is_some_and(|schedule| schedule.zone.is_some()));
    command
}

impl Screen for Jobs {
    fn about(&self) -> &'static str {
        "Jobs run while `lastset daemon` does, which hears of changes made here at once. Hooks, retries and \
         time limits are set in the config."
    }

    fn keys(&self) -> Keys {
        vec![("↑↓", "job"), ("r", "run now"), ("a", "add"), ("e", "edit"), ("d", "delete"), ("/", "search")]
    }

    fn command(&self, _facts: &Facts) -> Option<Arguments> {
        Some(arguments(["schedule", "list"]))
    }

    fn refresh(&mut self, context: &mut Context) {
        let status = &context.facts.status;
        self.list.fill(status.jobs.iter().map(|job| {
            let next = or_dash(job.next.map(|time| paint::relative(time, status.time)));
            let last = or_dash(job.job_record.outcome);
            vec![
                job.job_record.job.as_str().into(),
                or_dash(job.job_record.source.as_ref()).into(),
                job.kind.word().into(),
                job.state.tone().on(job.state),
                next.into(),
                last.into(),
            ]
        }));
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        if self.list.key(key) {
            return true;
        }
        match (key, self.selected(context.facts)) {
            (KeyCode::Char('a'), _) => *context.dialog = Some(editor(context.facts, None)),
            (KeyCode::Char('e') | KeyCode::Enter, Some((job, _))) => {
                *context.dialog = Some(editor(context.facts, Some(job)))
            }
            (KeyCode::Char('r'), Some((job, _))) => context.run(arguments(["run", &job.name])),
            (KeyCode::Char('d'), Some((job, _))) => {
                let questions =
                    vec![("Delete the job?", Text::of(format!("{} will no longer run. Its backups stay.", job.name)))];
                *context.dialog =
                    Some(Dialog::Confirm { questions, command: arguments(["schedule", "remove", &job.name]) });
            }
            _ => return false,
        }
        true
    }

    fn click(&mut self, at: Position, _context: &mut Context) {
        self.list.click(at);
    }

    fn is_typing(&self) -> bool {
        self.list.is_searching
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, facts: &Facts) {
        let [table, details] = Layout::vertical([Constraint::Fill(1), Constraint::Length(9)]).areas(area);
        let room = paint::section(
            frame,
            table,
            if facts.status.scheduler_running { "Jobs" } else { "Jobs (no daemon is running)" },
        );
        self.list.draw(
            frame,
            room,
            &["JOB", "SOURCE", "TYPE", "STATE", "NEXT", "LAST"],
            "None yet. Press a to add one.",
        );
        let Some((job, JobStatus { job_record, .. })) = self.selected(facts) else { return };
        let schedule = match &job.schedule {
            Some(Schedule { text, zone: Some(zone), .. }) => format!("{text} in {zone}"),
            Some(schedule) => schedule.text.clone(),
            None => "by hand".to_owned(),
        };
        let last = job_record.started.map(|time| {
            format!(
                "{} {} {}",
                paint::minute(time),
                job_record.outcome.map_or("", |outcome| outcome.word()),
                job_record.message
            )
        });
        let mut text = Text::default();
        text.table(
            0,
            &[],
            [("Schedule", schedule), ("Pool", or_dash(job.pool.as_ref())), ("Last run", or_dash(last))]
                .map(|(name, value)| vec![Tone::Faint.on(name), value.into()]),
        );
        text.blank();
        if let Some(schedule) = &job.schedule {
            next_times(&mut text, schedule, facts.status.time);
        }
        let room = paint::section(frame, details, &job_record.title());
        paint::text(frame, room, &text, &mut 0);
    }
}
