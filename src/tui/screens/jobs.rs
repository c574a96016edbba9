use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{Context, Screen, flagged, words};
use crate::config::{self, Job};
use crate::model::{JobKind, Schedule, Timestamp};
use crate::ops::status::JobStatus;
use crate::text::{Text, Tone, Toned, or_dash};
use crate::tui::dialog::{Dialog, Reading};
use crate::tui::form::{Field, Form};
use crate::tui::list::List;
use crate::tui::paint;
use crate::tui::paint::Keys;
use crate::tui::worker::{Facts, Words};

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
    let (config, now) = (&facts.config, facts.status.time);
    let name = job.is_none().then(|| Field::text("Name", "such as nightly"));
    let fields = [
        Field::ticks("Sources"),
        Field::choice("Type", KINDS),
        Field::choice("Pool", config.pools.iter().map(|pool| pool.name.as_str()).chain([NO_POOL])),
        Field::text("Schedule", "minute hour day month weekday, or @daily"),
        Field::text("Time zone", "this machine's"),
    ];
    let mut form = Form::new(name.into_iter().chain(fields));
    form.offer("Sources", config.sources.iter().map(|source| &source.name));
    if let Some(job) = job {
        form.tick_only("Sources", &job.sources);
        form.set("Type", job.kind.word());
        form.set("Pool", job.pool.as_deref().unwrap_or(NO_POOL));
        form.set("Schedule", job.schedule.as_ref().map_or("", |schedule| &schedule.text));
        form.set("Time zone", job.schedule.as_ref().and_then(|schedule| schedule.zone).map_or("", |zone| zone.name()));
    }
    let (old, taken) = (job.cloned(), Vec::from_iter(config.jobs.iter().map(|job| job.name.clone())));
    Dialog::form(job.map_or("Add a job".to_owned(), |job| format!("Edit {}", job.name)), form, move |form| {
        read(form, old.as_ref(), &taken, now)
    })
}

fn read(form: &mut Form, old: Option<&Job>, taken: &[String], now: Timestamp) -> Reading {
    form.show("Pool", !matches!(form.value("Type").parse(), Ok(JobKind::Roll | JobKind::Drill | JobKind::Expire)));
    let (name, sources) = (old.map_or(form.value("Name"), |job| &job.name), form.ticked("Sources"));
    let given = |label: &str| Some(form.value(label)).filter(|value| !value.is_empty());
    let zone = given("Time zone").map(Schedule::parse_zone).transpose();
    let schedule = zone.and_then(|zone| given("Schedule").map(|text| Schedule::parse(text, zone)).transpose());
    let mut text = Text::default();
    match &schedule {
        Ok(Some(schedule)) => next_times(&mut text, schedule, now),
        Ok(None) => text.line("With no schedule it runs only by hand."),
        Err(cause) => text.line(Tone::Warning.on(cause)),
    }
    let lack = match () {
        () if !config::is_name(name) => Some("It needs a name of letters, digits, - and _."),
        () if old.is_none() && taken.iter().any(|other| other == name) => Some("There is a job of that name."),
        () => sources.as_ref().filter(|names| names.is_empty()).map(|_| "Tick a source."),
    };
    lack.into_iter().for_each(|lack| text.line(Tone::Warning.on(lack)));
    let mut command = words(["schedule", "set", name, "--type", form.value("Type")]);
    command.extend(flagged("--source", sources.iter().flatten().copied()));
    let had_zone = old.and_then(|job| job.schedule.as_ref()?.zone).is_some();
    // An empty value takes a key out.
    for (flag, value, had_one) in [
        ("--source", None, sources.is_none() && old.is_some_and(|job| !job.is_for_all)),
        ("--pool", given("Pool").filter(|pool| *pool != NO_POOL), old.is_some_and(|job| job.pool.is_some())),
        ("--schedule", given("Schedule"), old.is_some_and(|job| job.schedule.is_some())),
        ("--timezone", given("Time zone"), had_zone),
    ] {
        command.extend(value.or(had_one.then_some("")).into_iter().flat_map(|value| words([flag, value])));
    }
    (text, (lack.is_none() && schedule.is_ok()).then_some(command))
}

impl Screen for Jobs {
    fn about(&self) -> &'static str {
        "Jobs run while `lastset daemon` does, which hears of changes made here at once. Hooks, retries and time limits are set in the config."
    }

    fn keys(&self) -> Keys {
        vec![("↑↓", "job"), ("r", "run now"), ("a", "add"), ("e", "edit"), ("d", "delete"), ("/", "search")]
    }

    fn command(&self, _facts: &Facts) -> Option<Words> {
        Some(words(["schedule", "list"]))
    }

    fn refresh(&mut self, context: &mut Context) {
        let status = &context.facts.status;
        self.list.fill(status.jobs.iter().map(|job| {
            let (next, last) =
                (or_dash(job.next.map(|time| paint::relative(time, status.time))), or_dash(job.job_record.outcome));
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
        match (key, self.selected(context.facts)) {
            _ if self.list.key(key) => {}
            (KeyCode::Char('a'), _) => *context.dialog = Some(editor(context.facts, None)),
            (KeyCode::Char('e') | KeyCode::Enter, Some((job, _))) => {
                *context.dialog = Some(editor(context.facts, Some(job)))
            }
            (KeyCode::Char('r'), Some((job, _))) => context.run(words(["run", &job.name])),
            (KeyCode::Char('d'), Some((job, _))) => {
                let questions =
                    vec![("Delete the job?", Text::of(format!("{} will no longer run. Its backups stay.", job.name)))];
                *context.dialog =
                    Some(Dialog::Confirm { questions, command: words(["schedule", "remove", &job.name]) });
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
        let [all, one] = Layout::vertical([Constraint::Fill(1), Constraint::Length(9)]).areas(area);
        let room = paint::section(
            frame,
            all,
            if facts.status.scheduler_running { "Jobs" } else { "Jobs (no daemon is running)" },
        );
        self.list.draw(
            frame,
            room,
            &["JOB", "SOURCE", "TYPE", "STATE", "NEXT", "LAST"],
            "None yet. Press a to add one.",
        );
        let Some((job, JobStatus { job_record, .. })) = self.selected(facts) else { return };
        let zone = job
            .schedule
            .as_ref()
            .and_then(|schedule| schedule.zone)
            .map(|zone| format!(" in {zone}"))
            .unwrap_or_default();
        let schedule =
            job.schedule.as_ref().map_or("by hand".to_owned(), |schedule| format!("{}{zone}", schedule.text));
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
        job.schedule.iter().for_each(|schedule| next_times(&mut text, schedule, facts.status.time));
        let room = paint::section(frame, one, &job_record.title());
        paint::text(frame, room, &text, &mut 0);
    }
}
