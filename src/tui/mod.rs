//! The terminal UI.
//!
//! [`app::App`] is plain state: keys and [`worker::News`] go in, and frames and [`worker::Ask`]s come out. All I/O is
//! the worker's, and every action is a command line, which the `cli` runs.

mod activity;
mod app;
mod dialog;
mod form;
mod list;
mod paint;
mod screens;
#[cfg(test)]
mod tests;
mod worker;

use std::ffi::OsString;
use std::io::{self, stdout};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, DisableMouseCapture, EnableMouseCapture};
use ratatui::crossterm::terminal::{EnterAlternateScreen, enable_raw_mode};
use ratatui::crossterm::{cursor, execute};

use crate::error::{Error, Result};
use crate::model::Monitor;
use crate::text::Text;
use app::App;
use worker::Worker;

const FRAME: Duration = Duration::from_millis(30);

/// What the `cli` gives the UI: the global options, and the function that runs a command line.
#[derive(Clone)]
pub struct Host {
    pub config: Option<PathBuf>,
    pub identities: Vec<PathBuf>,
    pub run: fn(&[OsString], &dyn Monitor) -> Reply,
}

/// What a command would have printed.
#[derive(Clone, Default)]
pub struct Reply {
    pub text: Text,
    pub exit: u8,
    pub json: serde_json::Value,
}

impl Reply {
    /// The exit code of a command that did all of its work.
    const DONE: u8 = 0;
    /// The exit code of a command that did part of its work.
    const IN_PART: u8 = 3;
}

/// `signals` says when the process has been told to end.
pub fn run(host: Host, signals: &dyn Monitor) -> Result<()> {
    let failed = |cause: io::Error| {
        Error::failed(format!("the terminal cannot be used: {cause}"))
            .hint("`lastset --help` lists the commands.")
            .caused_by(cause)
    };
    let stderr = Arc::new(io::stderr().as_fd().try_clone_to_owned().map_err(failed)?);
    let default_hook = std::panic::take_hook();
    let saved_stderr = Arc::clone(&stderr);
    std::panic::set_hook(Box::new(move |panic| {
        restore_terminal(&saved_stderr);
        default_hook(panic);
        // After a panic on another thread, the UI would otherwise go on drawing over the message.
        std::process::exit(101);
    }));
    let outcome = match open_terminal() {
        Ok(terminal) => event_loop(terminal, host, signals),
        Err(cause) => Err(cause),
    };
    restore_terminal(&stderr);
    outcome.map_err(failed)
}

fn open_terminal() -> io::Result<ratatui::DefaultTerminal> {
    // Hooks and jobs print to stderr, which would land in the middle of the screen.
    rustix::stdio::dup2_stderr(std::fs::File::options().write(true).open("/dev/null")?)?;
    enable_raw_mode()?;
    execute!(stdout(), EnterAlternateScreen, EnableMouseCapture)?;
    ratatui::Terminal::new(CrosstermBackend::new(stdout()))
}

/// Best effort: the terminal may be gone.
fn restore_terminal(stderr: &OwnedFd) {
    let _ = execute!(stdout(), DisableMouseCapture, cursor::Show);
    let _ = ratatui::try_restore();
    let _ = rustix::stdio::dup2_stderr(stderr);
}

fn event_loop(mut terminal: ratatui::DefaultTerminal, host: Host, signals: &dyn Monitor) -> io::Result<()> {
    let mut app = App::new();
    let worker = Worker::start(host);
    // None when the screen has to be drawn again.
    let mut last_drawn: Option<Instant> = None;
    loop {
        for news in worker.news() {
            app.take(news);
            last_drawn = None;
        }
        if signals.is_cancelled() {
            app.quit();
        }
        for ask in std::mem::take(&mut app.asks) {
            worker.ask(ask);
        }
        if app.has_ended() {
            return Ok(());
        }
        if last_drawn.is_none_or(|time| app.is_busy() && time.elapsed() > 5 * FRAME) {
            app.take(worker.progress());
            terminal.draw(|frame| app.draw(frame))?;
            last_drawn = Some(Instant::now());
        }
        if event::poll(FRAME)? {
            app.handle(&event::read()?);
            last_drawn = None;
        }
    }
}
