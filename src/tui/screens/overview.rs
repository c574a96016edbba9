//! The overview screen: the health of each source, the next jobs, and the problems.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};

use super::{BACKUP, CHAIN, Context, RESTORE, Screen, arguments};
use crate::model::words;
use crate::ops::status::{JobState, JobStatus, SourceStatus, Status};
use crate::text::{Span, Text, Tone, Toned, or_dash};
use crate::tui::list::List;
use crate::tui::paint::{self, Keys};
use crate::tui::worker::{Arguments, Facts};

#[derive(Default)]
pub struct Overview {
    sources: List,
    scroll: usize,
}

impl Screen for Overview {
    fn about(&self) -> &'static str {
        "AT STAKE is what would be lost with this machine: the changes since the last point on media.\n\
         MAY DIE is how many media can, whichever they are, before the latest restore is cut short."
    }

    fn keys(&self) -> Keys {
        vec![
            ("↑↓", "source"),
            ("Enter", "chain"),
            ("b", "back up"),
            ("r", "restore"),
            ("h", "heal"),
            ("d", "drill"),
            ("/", "search"),
            ("PgDn", "more problems"),
        ]
    }

    fn command(&self, _facts: &Facts) -> Option<Arguments> {
        Some(arguments(["status"]))
    }

    fn refresh(&mut self, context: &mut Context) {
        let status = &context.facts.status;
        self.sources.fill(status.sources.iter().map(|source| row(source, status)));
    }

    fn key(&mut self, key: KeyCode, context: &mut Context) -> bool {
        let is_paging = matches!(key, KeyCode::PageUp | KeyCode::PageDown);
        let is_used = !is_paging && self.sources.key(key);
        let Some(source) = self.sources.selected().and_then(|index| context.facts.status.sources.get(index)) else {
            return is_used;
        };
        match key {
            _ if is_used => {}
            KeyCode::PageUp => self.scroll = self.scroll.saturating_sub(4),
            KeyCode::PageDown => self.scroll += 4,
            KeyCode::Enter => context.next = Some(CHAIN),
            KeyCode::Char('b') => context.next = Some(BACKUP),
            KeyCode::Char('r') => context.next = Some(RESTORE),
            KeyCode::Char('h') => context.run(arguments(["heal", &source.source])),
            KeyCode::Char('d') => context.run(arguments(["drill", &source.source])),
            _ => return false,
        }
        context.focus.source.clone_from(&source.source);
        true
    }

    fn click(&mut self, at: Position, context: &mut Context) {
        self.sources.click(at);
        context.focus.source = self
            .sources
            .selected()
            .and_then(|index| context.facts.status.sources.get(index))
            .map(|source| source.source.clone())
            .unwrap_or_default();
    }

    fn is_typing(&self) -> bool {
        self.sources.is_searching
    }

    fn draw(&mut self, frame: &mut Frame, area: Rect, Facts { status, .. }: &Facts) {
        let jobs = next_jobs(status, usize::from(area.height / 5));
        let sources_height = (status.sources.len() as u16 + 3).min(area.height * 2 / 5);
        let jobs_height = jobs.lines().len() as u16 + 2;
        let heights = [Constraint::Length(sources_height), Constraint::Length(jobs_height), Constraint::Fill(1)];
        let [sources, next, problems] = Layout::vertical(heights).areas(area);
        let room = paint::section(frame, sources, "Sources");
        let headers = ["SOURCE", "HEALTH", "LAST BACKUP", "AT STAKE", "MAY DIE", "LAST DRILL"];
        self.sources.draw(frame, room, &headers, "None yet: lastset init --help");
        let title = if status.scheduler_running { "Next jobs" } else { "Next jobs (no daemon is running)" };
        let room = paint::section(frame, next, title);
        paint::text(frame, room, &jobs, &mut 0);
        let room = paint::section(frame, problems, "Needs a person");
        paint::text(frame, room, &describe_problems(status), &mut self.scroll);
    }
}

fn describe_problems(status: &Status) -> Text {
    if status.problems.is_empty() {
        return Text::of(Tone::Good.on("Nothing."));
    }
    let mut text = Text::default();
    for problem in &status.problems {
        text.spans([problem.level.tone().on(format!("{:9}", problem.level.word())), problem.message.as_str().into()]);
        if let Some(hint) = &problem.hint {
            text.line(Tone::Faint.on(format!("{:9}{hint}", "")));
        }
    }
    text
}

fn row(source: &SourceStatus, status: &Status) -> Vec<Span> {
    let drill = source.last_drill.as_ref().map(|drill| match (&drill.problem, drill.passed) {
        (Some(_), _) => Tone::Bad.on("failed"),
        (None, false) => Tone::Warning.on("incomplete"),
        (None, true) => paint::relative(drill.time, status.time).into(),
    });
    vec![
        source.source.as_str().into(),
        source.health.tone().on(source.health),
        source.last_success.map_or(Tone::Bad.on("never"), |last| paint::relative(last.time, status.time).into()),
        match source.seconds_at_stake {
            None => Tone::Bad.on("everything"),
            Some(seconds) if seconds < 60.0 => "< 1 min".into(),
            Some(seconds) => words::seconds((seconds / 60.0).floor() * 60.0).into(),
        },
        match source.exposure.survives {
            Some(0) => Tone::Warning.on("none"),
            count => or_dash(count.map(|count| format!("any {count}"))).into(),
        },
        drill.unwrap_or(Tone::Faint.on("never")),
    ]
}

fn next_jobs(status: &Status, limit: usize) -> Text {
    let mut jobs: Vec<&JobStatus> =
        status.jobs.iter().filter(|job| job.next.is_some() || job.state == JobState::Running).collect();
    jobs.sort_by_key(|job| (job.state != JobState::Running, job.next));
    let row = |job: &&JobStatus| {
        let when = match (job.state, job.job_record.started, job.next) {
            (JobState::Running, Some(started), _) => {
                Tone::Good.on(format!("running, begun {}", paint::relative(started, status.time)))
            }
            (JobState::Waiting, _, Some(next)) => paint::relative(next, status.time).into(),
            (state, ..) => state.tone().on(state),
        };
        let tape = status
            .next_tapes
            .iter()
            .find(|tape| tape.job.as_ref() == Some(&job.job_record.job) && tape.time == job.next);
        let needs = tape.map(|tape| format!("needs {}", tape.label.as_deref().unwrap_or("a blank tape")));
        vec![when, job.job_record.title().into(), Tone::Faint.on(job.kind), Tone::Strong.on(needs.unwrap_or_default())]
    };
    let mut text = Text::default();
    text.table(2, &[], jobs.iter().take(limit).map(row));
    if jobs.is_empty() { Text::of(Tone::Faint.on("  None. Screen 6 adds one.")) } else { text }
}
