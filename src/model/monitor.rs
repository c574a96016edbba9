use crate::error::{Error, Result};

/// Where long work reports to. Nothing below the command line prints.
pub trait Monitor: Send + Sync {
    /// Starts the next stretch of work. `bytes` is its size, when that is known.
    fn task(&self, _label: &str, _bytes: Option<u64>) {}

    fn advance(&self, _bytes: u64) {}

    /// Something that the operator should know before the work ends.
    fn notice(&self, _message: &str) {}

    fn is_cancelled(&self) -> bool {
        false
    }

    /// Called wherever it is safe to stop.
    fn check(&self) -> Result<()> {
        if self.is_cancelled() { Err(Error::cancelled()) } else { Ok(()) }
    }
}

#[cfg(test)]
pub struct Silent;

#[cfg(test)]
impl Monitor for Silent {}
