//! What lies over a screen: help, a question, a form, or a command that is running.

use std::time::Duration;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};
use ratatui::widgets::Clear;

use super::form::Form;
use super::paint::Keys;
use super::worker::{Ask, News, Words};
use super::{Reply, paint};
use crate::model::{Answer, words};
use crate::text::{Text, Tone};

pub enum Dialog {
    Note {
        title: String,
        text: Text,
        scroll: usize,
    },
    /// Each question has to be answered with y before the command runs.
    Confirm {
        questions: Vec<(&'static str, Text)>,
        command: Words,
    },
    Form(FormDialog),
    Activity(Activity),
}

/// What a form comes to as it stands: a line or two about it, and its command if it is filled in.
pub type Reading = (Text, Option<Words>);

pub struct FormDialog {
    pub title: String,
    pub form: Form,
    pub read: Box<dyn Fn(&mut Form) -> Reading>,
}

#[derive(Default)]
pub struct Activity {
    pub command: Words,
    task: (String, Option<u64>),
    progress: (u64, Duration),
    notices: Vec<String>,
    request: Option<String>,
    is_stopping: bool,
    pub reply: Option<Reply>,
    scroll: usize,
}

fn scroll_by(scroll: &mut usize, key: KeyCode) {
    let step = match key {
        KeyCode::Up => -1,
        KeyCode::Down => 1,
        KeyCode::PageUp => -10,
        KeyCode::PageDown => 10,
        _ => 0,
    };
    *scroll = scroll.saturating_add_signed(step);
}

impl Dialog {
    pub fn run(command: Words, asks: &mut Vec<Ask>) -> Self {
        asks.push(Ask::Run(command.clone()));
        Self::Activity(Activity { command, ..Activity::default() })
    }

    pub fn note(title: &str, text: Text) -> Self {
        Self::Note { title: title.to_owned(), text, scroll: 0 }
    }

    pub fn form(title: String, form: Form, read: impl Fn(&mut Form) -> Reading + 'static) -> Self {
        Self::Form(FormDialog { title, form, read: Box::new(read) })
    }

    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Activity(activity) if activity.reply.is_none())
    }

    pub fn command(&self) -> Option<Words> {
        match self {
            Self::Note { .. } => None,
            Self::Confirm { command, .. } | Self::Activity(Activity { command, .. }) => Some(command.clone()),
            Self::Form(dialog) => (dialog.read)(&mut dialog.form.clone()).1,
        }
    }

    pub fn keys(&self) -> Keys {
        match self {
            Self::Confirm { .. } => vec![("y", "yes, go ahead"), ("n", "no")],
            Self::Form(dialog) => [dialog.form.keys(), vec![("Enter", "go"), ("Esc", "cancel")]].concat(),
            Self::Activity(Activity { reply: None, request: Some(_), .. }) => {
                vec![("Enter", "it is loaded"), ("g", "it is gone"), ("Esc", "cancel")]
            }
            Self::Activity(Activity { reply: None, .. }) => vec![("Esc", "cancel")],
            _ => vec![("↑↓", "scroll"), ("Enter", "close")],
        }
    }

    /// Returns the dialog that follows.
    pub fn key(mut self, key: KeyCode, asks: &mut Vec<Ask>) -> Option<Self> {
        match (&mut self, key) {
            (Self::Activity(activity @ Activity { reply: None, .. }), _) => activity.key(key, asks),
            (Self::Confirm { questions, command }, KeyCode::Char('y' | 'Y')) => {
                questions.drain(..questions.len().min(1));
                if questions.is_empty() {
                    return Some(Self::run(command.clone(), asks));
                }
            }
            (Self::Confirm { .. }, KeyCode::Char('n' | 'N' | 'q')) | (_, KeyCode::Esc) => return None,
            (Self::Confirm { .. }, _) => {}
            (Self::Form(dialog), KeyCode::Enter) => {
                if let Some(command) = (dialog.read)(&mut dialog.form).1 {
                    return Some(Self::run(command, asks));
                }
            }
            (Self::Form(dialog), _) => drop(dialog.form.key(if key == KeyCode::Tab { KeyCode::Down } else { key })),
            (_, KeyCode::Enter | KeyCode::Char('q' | '?')) => return None,
            (Self::Note { scroll, .. } | Self::Activity(Activity { scroll, .. }), _) => scroll_by(scroll, key),
        }
        Some(self)
    }

    pub fn click(&mut self, at: Position) {
        if let Self::Form(dialog) = self {
            dialog.form.click(at);
        }
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect) {
        let (width, mut top) = (area.width.min(110), 0);
        let (title, tone, text, form, scroll) = match self {
            Self::Note { title, text, scroll } => (title.clone(), Tone::Strong, text.clone(), None, scroll),
            Self::Confirm { questions, .. } => {
                let (title, text) = questions.first().cloned().unwrap_or_default();
                (title.to_owned(), Tone::Bad, text, None, &mut top)
            }
            Self::Form(FormDialog { title, form, read }) => {
                (title.clone(), Tone::Strong, read(form).0, Some(form), &mut top)
            }
            Self::Activity(activity) => {
                let (title, tone, text) = activity.picture(width.saturating_sub(4));
                (title.to_owned(), tone, text, None, &mut activity.scroll)
            }
        };
        let fields = form.as_ref().map_or(0, |form| form.height() + 1);
        let place = area.centered(
            Constraint::Length(width),
            Constraint::Length(paint::height(&text, width.saturating_sub(4)) + fields + 2),
        );
        let window = paint::window(&title, tone);
        let [above, below] =
            Layout::vertical([Constraint::Length(fields), Constraint::Fill(1)]).areas(window.inner(place));
        frame.buffer_mut().set_style(area, paint::style(Tone::Faint));
        frame.render_widget(Clear, place);
        frame.render_widget(window, place);
        form.into_iter().for_each(|form| form.draw(frame, above));
        paint::text(frame, below, &text, scroll);
    }
}

impl Activity {
    pub fn take(&mut self, news: News) {
        match news {
            News::Task(label, total) => (self.task, self.progress) = ((label, total), Default::default()),
            News::Progress(done, elapsed) => self.progress = (done, elapsed),
            News::Notice(notice) => self.notices.push(notice),
            News::Request(request) => self.request = request,
            News::Done(reply) => self.reply = Some(reply),
            _ => {}
        }
    }

    pub fn stop(&mut self, asks: &mut Vec<Ask>) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            asks.push(Ask::Cancel);
        }
    }

    fn key(&mut self, key: KeyCode, asks: &mut Vec<Ask>) {
        match key {
            KeyCode::Esc => self.stop(asks),
            KeyCode::Enter => asks.extend(self.request.take().map(|_| Ask::Answer(Answer::Loaded))),
            KeyCode::Char('g') => asks.extend(self.request.take().map(|_| Ask::Answer(Answer::Gone))),
            _ => {}
        }
    }

    fn picture(&self, width: u16) -> (&'static str, Tone, Text) {
        let (title, tone, mut text) = match (&self.reply, &self.request) {
            (Some(Reply { exit: 0, text, .. }), _) => ("Done", Tone::Good, text.clone()),
            (Some(Reply { exit: 3, text, .. }), _) => ("Done in part", Tone::Warning, text.clone()),
            (Some(reply), _) => ("Failed", Tone::Bad, reply.text.clone()),
            (None, Some(request)) => ("A cartridge is needed", Tone::Warning, Text::of(Tone::Strong.on(request))),
            (None, None) => (if self.is_stopping { "Stopping" } else { "Running" }, Tone::Strong, self.gauge(width)),
        };
        if !self.notices.is_empty() {
            text.blank();
        }
        let older = if self.reply.is_some() { 0 } else { self.notices.len().saturating_sub(4) };
        self.notices[older..]
            .iter()
            .for_each(|notice| text.spans([Tone::Warning.on("warning: "), notice.as_str().into()]));
        (title, tone, text)
    }

    fn gauge(&self, width: u16) -> Text {
        let ((label, total), (done, elapsed), width) = (&self.task, self.progress, usize::from(width));
        let (mut text, seconds) = (Text::of(Tone::Strong.on(label)), elapsed.as_secs_f64());
        let rate = (done > 0 && seconds > 0.2).then(|| done as f64 / seconds);
        let mut figures = Vec::from_iter((done > 0).then(|| words::size(done)));
        let (before, filled) = match total.filter(|total| *total > 0) {
            Some(total) => {
                figures = vec![format!("{} of {}", words::size(done), words::size(total))];
                figures.extend(
                    rate.map(|rate| format!("{} left", words::seconds(total.saturating_sub(done) as f64 / rate))),
                );
                (0, (done.min(total) as f64 / total as f64 * width as f64) as usize)
            }
            None => ((seconds * 20.0) as usize % width.saturating_sub(5).max(1), width.min(6)),
        };
        figures.extend(
            rate.map(|rate| format!("{}/s", words::size(rate as u64)))
                .into_iter()
                .chain([format!("{} so far", words::seconds(seconds))]),
        );
        text.spans([
            Tone::Faint.on("░".repeat(before)),
            Tone::Good.on("█".repeat(filled)),
            Tone::Faint.on("░".repeat(width.saturating_sub(before + filled))),
        ]);
        text.line(figures.join("   "));
        text
    }
}
