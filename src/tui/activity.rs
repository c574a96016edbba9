//! A running command as its dialog shows it: progress, requests for cartridges, and at last its reply.

use std::time::Duration;

use ratatui::crossterm::event::KeyCode;

use super::Reply;
use super::worker::{Arguments, Ask, News};
use crate::model::{Answer, words};
use crate::text::{Text, Tone};

#[derive(Default)]
pub struct Activity {
    pub command: Arguments,
    task: Task,
    notices: Vec<String>,
    /// The request for a cartridge that is waiting for an answer.
    pub request: Option<String>,
    is_stopping: bool,
    /// None while the command runs.
    pub reply: Option<Reply>,
    pub scroll: usize,
}

/// The step that the command is at. Sizes are in bytes.
#[derive(Default)]
struct Task {
    label: String,
    total: Option<u64>,
    done: u64,
    elapsed: Duration,
}

impl Activity {
    pub fn new(command: Arguments) -> Self {
        Self { command, ..Self::default() }
    }

    pub fn take(&mut self, news: News) {
        match news {
            News::Task(label, total) => self.task = Task { label, total, ..Task::default() },
            News::Progress(done, elapsed) => {
                self.task.done = done;
                self.task.elapsed = elapsed;
            }
            News::Notice(notice) => self.notices.push(notice),
            News::Request(request) => self.request = request,
            News::Done(reply) => self.reply = Some(reply),
            _ => {}
        }
    }

    pub fn stop(&mut self, asks: &mut Vec<Ask>) {
        if !self.is_stopping {
            self.is_stopping = true;
            asks.push(Ask::Cancel);
        }
    }

    pub fn key(&mut self, key: KeyCode, asks: &mut Vec<Ask>) {
        match key {
            KeyCode::Esc => self.stop(asks),
            KeyCode::Enter => self.answer(Answer::Loaded, asks),
            KeyCode::Char('g') => self.answer(Answer::Gone, asks),
            _ => {}
        }
    }

    fn answer(&mut self, answer: Answer, asks: &mut Vec<Ask>) {
        if self.request.take().is_some() {
            asks.push(Ask::Answer(answer));
        }
    }

    pub fn title(&self) -> (&'static str, Tone) {
        match &self.reply {
            Some(Reply { exit: Reply::DONE, .. }) => ("Done", Tone::Good),
            Some(Reply { exit: Reply::IN_PART, .. }) => ("Done in part", Tone::Warning),
            Some(_) => ("Failed", Tone::Bad),
            None if self.request.is_some() => ("A cartridge is needed", Tone::Warning),
            None if self.is_stopping => ("Stopping", Tone::Strong),
            None => ("Running", Tone::Strong),
        }
    }

    pub fn text(&self, width: u16) -> Text {
        let mut text = match (&self.reply, &self.request) {
            (Some(reply), _) => reply.text.clone(),
            (None, Some(request)) => Text::of(Tone::Strong.on(request)),
            (None, None) => self.task.gauge(width.into()),
        };
        if !self.notices.is_empty() {
            text.blank();
        }
        // While the command runs, only the last four notices are shown.
        let hidden = if self.reply.is_some() { 0 } else { self.notices.len().saturating_sub(4) };
        for notice in &self.notices[hidden..] {
            text.spans([Tone::Warning.on("warning: "), notice.as_str().into()]);
        }
        text
    }
}

impl Task {
    /// The label, a progress bar, and a line of figures.
    fn gauge(&self, width: usize) -> Text {
        let seconds = self.elapsed.as_secs_f64();
        let total = self.total.filter(|total| *total > 0);
        let (before, filled) = match total {
            Some(total) => (0, (self.done.min(total) as f64 / total as f64 * width as f64) as usize),
            // With no total, a short block moves along the bar.
            None => ((seconds * 20.0) as usize % width.saturating_sub(5).max(1), width.min(6)),
        };
        let mut text = Text::of(Tone::Strong.on(&self.label));
        text.spans([
            Tone::Faint.on("░".repeat(before)),
            Tone::Good.on("█".repeat(filled)),
            Tone::Faint.on("░".repeat(width.saturating_sub(before + filled))),
        ]);
        text.line(self.figures(total, seconds).join("   "));
        text
    }

    fn figures(&self, total: Option<u64>, seconds: f64) -> Vec<String> {
        let done = self.done;
        let mut figures = Vec::new();
        if let Some(total) = total {
            figures.push(format!("{} of {}", words::size(done), words::size(total)));
        } else if done > 0 {
            figures.push(words::size(done));
        }
        if done > 0 && seconds > 0.2 {
            let rate = done as f64 / seconds;
            if let Some(total) = total {
                figures.push(format!("{} left", words::seconds(total.saturating_sub(done) as f64 / rate)));
            }
            figures.push(format!("{}/s", words::size(rate as u64)));
        }
        figures.push(format!("{} so far", words::seconds(seconds)));
        figures
    }
}
