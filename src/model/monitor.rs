//! How long work reports its progress, asks the operator, and learns that it has been cancelled.

use std::time::Duration;

use crate::error::{Error, Result};

/// What an operator may say to a request for a cartridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Loaded,
    Gone,
}

/// Where long work reports to. Nothing below the command line prints.
pub trait Monitor: Send + Sync {
    /// Starts the next phase of the work. `bytes` is its size, when that is known.
    fn task(&self, _label: &str, _bytes: Option<u64>) {}

    fn advance(&self, _bytes: u64) {}

    /// Reports something that the operator should know before the work ends.
    fn notice(&self, _message: &str) {}

    /// Writes a line to the log of a command that runs unattended.
    fn news(&self, _line: &str) {}

    /// Whether a person is there to answer.
    fn is_attended(&self) -> bool {
        false
    }

    /// Asks for a cartridge.
    fn request(&self, _message: &str) {}

    /// The cartridge has turned up, with or without an answer.
    fn end_request(&self) {}

    /// Waits up to `timeout` for the answer to the last request.
    fn answer(&self, timeout: Duration) -> Option<Answer> {
        std::thread::sleep(timeout);
        None
    }

    /// Asks before something is destroyed.
    fn confirm(&self, question: &str) -> Result<()> {
        Err(Error::usage(format!("there is no terminal to ask: {question}")).hint("Add --yes to go ahead."))
    }

    fn is_cancelled(&self) -> bool {
        false
    }

    /// Fails if the work has been cancelled. It is called wherever it is safe to stop.
    fn check(&self) -> Result<()> {
        if self.is_cancelled() { Err(Error::cancelled()) } else { Ok(()) }
    }
}

/// For work that nobody watches, and that must not be interrupted.
pub struct Silent;

impl Monitor for Silent {}
