//! The one error type: what went wrong, with which object, and what to do next.

use std::error::Error as StdError;
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller may do about an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Failed,
    /// The command line or the config is wrong.
    Usage,
    Cancelled,
    /// Stored bytes are not the ones that were written. Another copy may serve.
    Damaged,
    /// A medium cannot be reached now, which says nothing about its contents.
    Unavailable,
    /// The operator says that a medium cannot be supplied at all.
    Gone,
    /// A log-only backup could not be restored.
    NeedsFull,
    /// A restore cannot do what was asked of it, and has changed nothing. Resuming it would not help.
    Refused,
    /// A set is encrypted to a key that was not given.
    NeedsKey,
    /// A database is not what its follower has made of its WAL. Run again, the work goes by the pages alone.
    Diverged,
}

/// The error numbers that ESE operators know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    ReadVerifyFailure = -1018,
    WrongSignature = -610,
    BrokenSequence = -611,
}

#[derive(Clone, Debug)]
pub struct Error {
    pub kind: Kind,
    pub message: String,
    pub code: Option<Code>,
    pub hint: Option<String>,
    /// The underlying error of the system or a library, for code to inspect. The message already includes its text.
    pub cause: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Error {
    fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), code: None, hint: None, cause: None }
    }

    pub fn failed(message: impl Into<String>) -> Self {
        Self::new(Kind::Failed, message)
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Kind::Usage, message)
    }

    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(Kind::Refused, message)
    }

    pub fn damaged(message: impl Into<String>) -> Self {
        Self::new(Kind::Damaged, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Kind::Unavailable, message)
    }

    pub fn cancelled() -> Self {
        Self::new(Kind::Cancelled, "interrupted").hint("Nothing was lost. Run the command again when you are ready.")
    }

    /// `action` completes "cannot ... PATH".
    pub fn io(action: &str, path: &Path, cause: io::Error) -> Self {
        let hint = match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "Free some space on that disk and run it again.",
            ErrorKind::FileTooLarge => "Raise the file size limit (ulimit -f), or set volume_size on the pool.",
            ErrorKind::PermissionDenied => "Run it as a user who may do that, or correct the permissions.",
            ErrorKind::ReadOnlyFilesystem => "Mount that file system for writing.",
            ErrorKind::NotFound | ErrorKind::NotADirectory => "Check the path, and that its disk is mounted.",
            _ => "Check the path and the system log, then run it again.",
        };
        Self::failed(format!("cannot {action} {}: {cause}", path.display())).hint(hint).caused_by(cause)
    }

    pub fn code(mut self, code: Code) -> Self {
        self.code = Some(code);
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub fn kind(mut self, kind: Kind) -> Self {
        self.kind = kind;
        self
    }

    pub fn caused_by(mut self, cause: impl StdError + Send + Sync + 'static) -> Self {
        self.cause = Some(Arc::new(cause));
        self
    }

    /// Puts the larger object in front: "medium X: ...".
    pub fn within(mut self, object: impl fmt::Display) -> Self {
        self.message = format!("{object}: {}", self.message);
        self
    }

    /// The kind of the first I/O error in the chain of causes.
    pub fn io_kind(&self) -> Option<ErrorKind> {
        let mut causes = std::iter::successors(self.source(), |cause| (*cause).source());
        causes.find_map(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind)
    }

    /// Whether a medium is at fault, so that another copy may work.
    pub fn is_medium_fault(&self) -> bool {
        matches!(self.kind, Kind::Damaged | Kind::Unavailable | Kind::Gone)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code {
            Some(code) => write!(f, "{} (error {})", self.message, code as i32),
            None => f.write_str(&self.message),
        }
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.cause.as_deref()?)
    }
}

pub trait IoContext<T> {
    /// Reports a failure as "cannot ACTION PATH".
    fn or_cannot(self, action: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn or_cannot(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::io(action, path, cause.into()))
    }
}

/// A hint for a name that is not among `known`.
pub fn suggest<'a>(name: &str, what: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let similarity = |other: &str| strsim::normalized_damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    let Some(nearest) = known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b))) else {
        return format!("There are no {what} yet.");
    };
    match known.len() {
        2..=12 => format!("The nearest is `{nearest}`. Known {what}: {}.", known.join(", ")),
        _ => format!("Did you mean `{nearest}`?"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cause_outlasts_rewording() {
        let error = std::fs::read("/nowhere/at/all").or_cannot("read", "it".as_ref()).unwrap_err();
        let error = error.within("medium A").kind(Kind::Unavailable).hint("Look elsewhere.");
        assert_eq!(error.io_kind(), Some(ErrorKind::NotFound));
        assert_eq!(Error::failed("No such file or directory").io_kind(), None);
    }
}
