//! Errors that name a line of the config file.

use std::error::Error as StdError;
use std::fmt;
use std::ops::Range;
use std::path::Path;

use toml_edit::TomlError;

use crate::error::Error;

/// The file that is being read.
pub struct Origin<'a> {
    pub path: &'a Path,
    pub text: &'a str,
}

/// The cause of every error that names a line, for a caller to whom that line means nothing.
#[derive(Clone, Debug)]
pub struct LineError {
    /// The message, without the file and the line.
    pub problem: String,
    /// If false, the error's hint only says to edit the file and points to the manual.
    pub has_specific_hint: bool,
}

impl LineError {
    pub fn of(error: &Error) -> Option<&Self> {
        error.source()?.downcast_ref()
    }
}

impl fmt::Display for LineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.problem)
    }
}

impl StdError for LineError {}

impl Origin<'_> {
    /// An error on the line where `span` begins, with the general hint.
    pub fn error(&self, span: Option<Range<usize>>, message: &str) -> Error {
        let cause = LineError { problem: message.to_owned(), has_specific_hint: false };
        self.error_at(span, cause).hint("Correct that line. docs/configuration.md lists every key.")
    }

    /// Like [`Self::error`], with a hint that is specific to this mistake.
    pub fn error_with_hint(&self, span: Option<Range<usize>>, message: &str, hint: impl Into<String>) -> Error {
        let cause = LineError { problem: message.to_owned(), has_specific_hint: true };
        self.error_at(span, cause).hint(hint)
    }

    /// The error for a file that is not valid TOML.
    pub fn syntax_error(&self, cause: &TomlError) -> Error {
        let line = self.text.lines().nth(self.line_index(cause.span())).unwrap_or_default().trim();
        let advice = syntax_advice(line);
        // A url may hold a password too.
        let may_hold_secret = ["url", "password", "secret"].iter().any(|word| line.to_lowercase().contains(word));
        let hint = if may_hold_secret { advice.to_owned() } else { format!("The line is `{line}`. {advice}") };
        self.error_with_hint(cause.span(), cause.message().trim(), hint)
    }

    fn error_at(&self, span: Option<Range<usize>>, cause: LineError) -> Error {
        let line = 1 + self.line_index(span);
        Error::usage(format!("{} line {line}: {cause}", self.path.display())).caused_by(cause)
    }

    /// The line where `span` begins, counted from 0.
    fn line_index(&self, span: Option<Range<usize>>) -> usize {
        let before = span.and_then(|span| self.text.get(..span.start)).unwrap_or_default();
        before.matches('\n').count()
    }
}

fn syntax_advice(line: &str) -> &'static str {
    let is_odd_space = |c: char| !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200B}' | '\u{FEFF}'));
    if line.contains(['“', '”', '‘', '’', '„']) {
        "It has typographic quotes; use straight ones."
    } else if line.contains(is_odd_space) {
        "It has a non-breaking or invisible space; use a plain one."
    } else if line.contains('\\') {
        "Text with backslashes goes in 'single quotes'."
    } else {
        "Text and sizes go in quotes, true and false are lower case, and a key or section may stand only once."
    }
}
