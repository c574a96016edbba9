//! The terminal UI.
//!
//! [`app::App`] is plain state: keys and [`worker::News`] go in, and frames and [`worker::Ask`]s come out. All I/O is
//! the worker's, and every action is a command line, which the `cli` runs.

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

use ratatui::crossterm::event::{self, DisableMouseCapture, EnableMouseCapture};
use ratatui::crossterm::execute;

use crate::error::{Error, Result};
use crate::model::Monitor;
use crate::text::Text;
use app::App;
use worker::{Ask, Worker};

const FRAME: Duration = Duration::from_millis(30);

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

/// `signals` says when the process has been told to end.
pub fn run(host: Host, signals: &dyn Monitor) -> Result<()> {
    let failed = |cause: io::Error| {
        Error::failed(format!("the terminal cannot be used: {cause}")).hint("`lastset --help` lists the commands.")
    };
    let stderr = Arc::new(io::stderr().as_fd().try_clone_to_owned().map_err(failed)?);
    let (usual, saved) = (std::panic::take_hook(), Arc::clone(&stderr));
    std::panic::set_hook(Box::new(move |panic| {
        give_back(&saved);
        usual(panic);
        // On any other thread, the screen would go on being drawn over the message.
        std::process::exit(101);
    }));
    let outcome = take_over().and_then(|terminal| serve(terminal, host, signals));
    give_back(&stderr);
    outcome.map_err(failed)
}

fn take_over() -> io::Result<ratatui::DefaultTerminal> {
    // Hooks and jobs print there, which would land in the middle of the screen.
    rustix::stdio::dup2_stderr(std::fs::File::options().write(true).open("/dev/null")?)?;
    ratatui::crossterm::terminal::enable_raw_mode()?;
    execute!(stdout(), ratatui::crossterm::terminal::EnterAlternateScreen, EnableMouseCapture)?;
    ratatui::Terminal::new(ratatui::backend::CrosstermBackend::new(stdout()))
}

/// Best effort: the terminal may be gone.
fn give_back(stderr: &OwnedFd) {
    let _ = execute!(stdout(), DisableMouseCapture, ratatui::crossterm::cursor::Show);
    let _ = ratatui::try_restore();
    let _ = rustix::stdio::dup2_stderr(stderr);
}

fn serve(mut terminal: ratatui::DefaultTerminal, host: Host, signals: &dyn Monitor) -> io::Result<()> {
    let (mut app, worker, mut drawn) = (App::new(), Worker::start(host), None::<Instant>);
    loop {
        for news in worker.news() {
            app.take(news);
            drawn = None;
        }
        if signals.is_cancelled() {
            app.quit();
        }
        std::mem::take(&mut app.asks).into_iter().for_each(|ask: Ask| worker.ask(ask));
        if app.has_ended() {
            return Ok(());
        }
        if drawn.is_none_or(|time| app.is_busy() && time.elapsed() > 5 * FRAME) {
            app.take(worker.progress());
            terminal.draw(|frame| app.draw(frame))?;
            drawn = Some(Instant::now());
        }
        if event::poll(FRAME)? {
            app.handle(&event::read()?);
            drawn = None;
        }
    }
}
