//! What lies over a screen: help, a question, a form, or a command that is running.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Position, Rect};
use ratatui::widgets::Clear;

use super::activity::Activity;
use super::form::Form;
use super::paint::{self, Keys};
use super::worker::{Arguments, Ask};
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
        command: Arguments,
    },
    Form(FormDialog),
    Activity(Activity),
}

/// What a form means as it is filled in now.
pub struct Reading {
    /// A line or two to show below the fields.
    pub text: Text,
    /// None until the form is complete.
    pub command: Option<Arguments>,
}

/// What a dialog's window shows.
struct Contents<'a> {
    title: String,
    tone: Tone,
    text: Text,
    form: Option<&'a mut Form>,
    /// None if the text always shows from its top.
    scroll: Option<&'a mut usize>,
}

pub struct FormDialog {
    pub title: String,
    pub form: Form,
    pub read: Box<dyn Fn(&mut Form) -> Reading>,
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
    pub fn run(command: Arguments, asks: &mut Vec<Ask>) -> Self {
        asks.push(Ask::Run(command.clone()));
        Self::Activity(Activity::new(command))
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

    pub fn command(&self) -> Option<Arguments> {
        match self {
            Self::Note { .. } => None,
            Self::Confirm { command, .. } | Self::Activity(Activity { command, .. }) => Some(command.clone()),
            Self::Form(dialog) => (dialog.read)(&mut dialog.form.clone()).command,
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

    /// Returns the dialog to show next, or None to close it.
    pub fn key(mut self, key: KeyCode, asks: &mut Vec<Ask>) -> Option<Self> {
        match (&mut self, key) {
            (Self::Activity(activity @ Activity { reply: None, .. }), _) => activity.key(key, asks),
            (Self::Confirm { questions, command }, KeyCode::Char('y' | 'Y')) => {
                if !questions.is_empty() {
                    questions.remove(0);
                }
                if questions.is_empty() {
                    return Some(Self::run(command.clone(), asks));
                }
            }
            (Self::Confirm { .. }, KeyCode::Char('n' | 'N' | 'q')) | (_, KeyCode::Esc) => return None,
            (Self::Confirm { .. }, _) => {}
            (Self::Form(dialog), KeyCode::Enter) => {
                if let Some(command) = (dialog.read)(&mut dialog.form).command {
                    return Some(Self::run(command, asks));
                }
            }
            (Self::Form(dialog), _) => {
                dialog.form.key(if key == KeyCode::Tab { KeyCode::Down } else { key });
            }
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

    fn contents(&mut self, width: u16) -> Contents<'_> {
        match self {
            Self::Note { title, text, scroll } => Contents {
                title: title.clone(),
                tone: Tone::Strong,
                text: text.clone(),
                form: None,
                scroll: Some(scroll),
            },
            Self::Confirm { questions, .. } => {
                let (title, text) = questions.first().cloned().unwrap_or_default();
                Contents { title: title.to_owned(), tone: Tone::Bad, text, form: None, scroll: None }
            }
            Self::Form(FormDialog { title, form, read }) => {
                let text = read(form).text;
                Contents { title: title.clone(), tone: Tone::Strong, text, form: Some(form), scroll: None }
            }
            Self::Activity(activity) => {
                let (title, tone) = activity.title();
                let text = activity.text(width);
                Contents { title: title.to_owned(), tone, text, form: None, scroll: Some(&mut activity.scroll) }
            }
        }
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect) {
        let width = area.width.min(110);
        let inner_width = width.saturating_sub(4);
        let Contents { title, tone, text, form, scroll } = self.contents(inner_width);
        let form_height = form.as_ref().map_or(0, |form| form.height() + 1);
        let height = paint::height(&text, inner_width) + form_height + 2;
        let place = area.centered(Constraint::Length(width), Constraint::Length(height));
        let window = paint::window(&title, tone);
        let [above, below] =
            Layout::vertical([Constraint::Length(form_height), Constraint::Fill(1)]).areas(window.inner(place));
        frame.buffer_mut().set_style(area, paint::style(Tone::Faint));
        frame.render_widget(Clear, place);
        frame.render_widget(window, place);
        if let Some(form) = form {
            form.draw(frame, above);
        }
        paint::text(frame, below, &text, scroll.unwrap_or(&mut 0));
    }
}
