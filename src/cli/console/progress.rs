//! Progress on stderr when that is a terminal, questions to the operator, and Ctrl-C.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use rustix::event::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;

use super::advice::ConfigFlag;
use super::output;
use crate::error::{Error, Result};
use crate::model::{Answer, Monitor, Silent, now, words};
use crate::text::clean;

const BAR: &str = "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  ETA {eta}";
const SPINNER: &str = "{spinner} {wide_msg} {elapsed}";

/// A bar would be torn apart by the lines of a trace.
fn draw_target() -> ProgressDrawTarget {
    if tracing::dispatcher::has_been_set() { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() }
}

pub struct Progress {
    bar: ProgressBar,
    cancelled: Arc<AtomicBool>,
    is_prompting: AtomicBool,
    config_flag: Option<ConfigFlag>,
}

impl Progress {
    pub fn start(config_flag: Option<ConfigFlag>) -> Self {
        let cancelled = Arc::new(AtomicBool::new(false));
        // Without a handler a signal simply kills us, which is safe too: the next run cleans up.
        for signal in [SIGINT, SIGTERM] {
            // The first signal asks the work to stop cleanly. A second signal kills the process at once.
            let _ = flag::register_conditional_default(signal, Arc::clone(&cancelled));
            let _ = flag::register(signal, Arc::clone(&cancelled));
        }
        // A file size limit then shows as a write error.
        let _ = flag::register(SIGXFSZ, Arc::default());
        let bar = ProgressBar::with_draw_target(None, draw_target());
        Self { bar, cancelled, is_prompting: AtomicBool::new(false), config_flag }
    }

    /// Hides the progress bar until the prompt is answered.
    fn prompt(&self, text: &str) {
        self.bar.set_draw_target(ProgressDrawTarget::hidden());
        let _ = console::Term::stderr().clear_line();
        let _ = write!(std::io::stderr(), "{}", console::style(clean(text)).for_stderr().bold());
        self.is_prompting.store(true, Ordering::Relaxed);
    }

    fn end_prompt(&self, was_answered: bool) {
        if self.is_prompting.swap(false, Ordering::Relaxed) {
            let _ = write!(std::io::stderr(), "{}", if was_answered { "" } else { "\n" });
            self.bar.set_draw_target(draw_target());
        }
    }

    /// Reads a line from the terminal, if one comes in time. The end of input counts as Ctrl-C.
    fn typed_line(&self, timeout: Duration) -> Option<String> {
        let stdin = std::io::stdin();
        let ready = poll(&mut [PollFd::new(&stdin, PollFlags::IN)], timeout.try_into().ok().as_ref());
        if !matches!(ready, Ok(1..)) {
            return None;
        }
        let mut line = String::new();
        if !matches!(stdin.read_line(&mut line), Ok(1..)) {
            self.cancelled.store(true, Ordering::Relaxed);
            return None;
        }
        self.end_prompt(true);
        Some(line.trim().to_lowercase())
    }

    pub fn clear(&self) {
        self.end_prompt(false);
        self.bar.disable_steady_tick();
        if !self.bar.message().is_empty() {
            self.bar.finish_and_clear();
        }
    }
}

impl Monitor for Progress {
    fn task(&self, label: &str, bytes: Option<u64>) {
        if self.bar.is_hidden() || bytes == Some(0) || self.bar.message() == label {
            return;
        }
        if let Ok(style) = ProgressStyle::with_template(if bytes.is_some() { BAR } else { SPINNER }) {
            self.bar.set_style(style.progress_chars("=> ").tick_chars("-\\|/ "));
        }
        self.bar.set_length(bytes.unwrap_or(0));
        self.bar.set_message(clean(label).into_owned());
        self.bar.reset();
        self.bar.enable_steady_tick(Duration::from_millis(100));
    }

    fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    fn notice(&self, message: &str) {
        self.end_prompt(false);
        let message = match &self.config_flag {
            Some(flag) => flag.add_to(message),
            None => message.to_owned(),
        };
        self.bar.suspend(|| output::warn(&message));
    }

    fn is_attended(&self) -> bool {
        std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
    }

    fn request(&self, message: &str) {
        if self.is_attended() {
            self.prompt(&format!("{message} and press Enter, or type \"gone\" if it is not to be had: "));
        } else {
            self.notice(message);
        }
    }

    fn answer(&self, timeout: Duration) -> Option<Answer> {
        if !self.is_attended() {
            std::thread::sleep(timeout);
            return None;
        }
        self.typed_line(timeout).map(|line| if line.contains("gone") { Answer::Gone } else { Answer::Loaded })
    }

    fn end_request(&self) {
        self.end_prompt(false);
    }

    fn news(&self, line: &str) {
        self.bar.suspend(|| output::to_stderr(&format!("{} {}", words::time(now()), clean(line))));
    }

    fn confirm(&self, question: &str) -> Result<()> {
        if !self.is_attended() {
            return Silent.confirm(question);
        }
        self.prompt(&format!("{question} [yes/no] "));
        loop {
            self.check()?;
            match self.typed_line(Duration::from_millis(200)).as_deref() {
                Some("yes" | "y") => return Ok(()),
                Some(_) => return Err(Error::failed("not confirmed").hint("Nothing has been changed.")),
                None => {}
            }
        }
    }

    fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }
}
