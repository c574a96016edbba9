//! Progress on stderr when that is a terminal, and Ctrl-C.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;

use super::output;
use super::text::clean;
use crate::model::Monitor;

const BAR: &str = "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  ETA {eta}";
const SPINNER: &str = "{spinner} {wide_msg} {elapsed}";

pub struct Progress {
    bar: ProgressBar,
    cancelled: Arc<AtomicBool>,
}

impl Progress {
    pub fn start() -> Self {
        let cancelled = Arc::new(AtomicBool::new(false));
        // Without a handler a signal simply kills us, which is safe too: the next run tidies up.
        for signal in [SIGINT, SIGTERM] {
            // The first asks the work to stop cleanly; a second does not wait for that.
            let _ = flag::register_conditional_default(signal, Arc::clone(&cancelled));
            let _ = flag::register(signal, Arc::clone(&cancelled));
        }
        // A file size limit then shows as a write error.
        let _ = flag::register(SIGXFSZ, Arc::default());
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr());
        Self { bar, cancelled }
    }

    pub fn clear(&self) {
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
        self.bar.suspend(|| output::warn(message));
    }

    fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }
}
