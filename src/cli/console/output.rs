//! How a command's result reaches the terminal or a script.

use std::io::Write;
use std::process::ExitCode;

use console::style;
use serde::Serialize;
use serde_json::{Value, json};

use crate::error::{Error, Kind};
use crate::text::{Text, Tone, clean};
use crate::tui::Reply;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    InPart = 3,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// A command's result, both as text and as JSON.
pub struct Outcome {
    json: Value,
    text: Text,
    warnings: Vec<String>,
    error: Option<Error>,
    exit: Exit,
}

impl Outcome {
    pub fn new(value: &impl Serialize, text: Text) -> Self {
        match serde_json::to_value(value) {
            Ok(json) => Self { json, text, warnings: Vec::new(), error: None, exit: Exit::Done },
            Err(cause) => Self::failure(Error::failed(format!("the result cannot be put in JSON: {cause}"))),
        }
    }

    pub fn failure(error: Error) -> Self {
        Self::new(&json!({}), Text::default()).error(Some(error))
    }

    pub fn exit(self, exit: Exit) -> Self {
        Self { exit, ..self }
    }

    /// Sets the exit code to done, or to done in part.
    pub fn whole(self, is_whole: bool) -> Self {
        self.exit(if is_whole { Exit::Done } else { Exit::InPart })
    }

    /// Joins the text, the warnings and the error, since the terminal UI shows them in one place.
    pub fn into_reply(mut self) -> Reply {
        if !self.warnings.is_empty() || self.error.is_some() {
            self.text.blank();
        }
        for warning in &self.warnings {
            self.text.spans([Tone::Warning.on("warning: "), warning.as_str().into()]);
        }
        if let Some(error) = self.error {
            self.text.spans([Tone::Bad.on("error: "), error.to_string().into()]);
            if let Some(hint) = error.hint {
                self.text.spans([Tone::Faint.on("hint: "), hint.into()]);
            }
        }
        Reply { text: self.text, exit: self.exit as u8, json: self.json }
    }

    pub fn warnings(self, warnings: &[String]) -> Self {
        Self { warnings: warnings.to_vec(), ..self }
    }

    /// Fails the command, and still shows what it has to show.
    pub fn error(self, error: Option<Error>) -> Self {
        let exit = match &error {
            None => self.exit,
            Some(error) if error.kind == Kind::Usage => Exit::Usage,
            Some(_) => Exit::Failed,
        };
        Self { error, exit, ..self }
    }

    /// Changes all that a person is shown, and none of the JSON.
    pub fn reword(&mut self, change: impl Fn(&str) -> String) {
        self.text.reword(&change);
        let hint = self.error.as_mut().and_then(|error| error.hint.as_mut());
        for text in self.warnings.iter_mut().chain(hint) {
            *text = change(text);
        }
    }

    pub fn print(mut self, as_json: bool) -> Exit {
        if let (Some(error), Some(object)) = (&self.error, self.json.as_object_mut()) {
            let code = error.code.map(|code| code as i32);
            object.insert("error".into(), json!({ "message": error.message, "code": code, "hint": error.hint }));
        }
        let shown = if as_json { json_text(&self.json) } else { self.text.render(console::colors_enabled()) };
        let written = write_stdout(&shown);
        for warning in &self.warnings {
            warn(warning);
        }
        if !as_json && let Some(error) = self.error {
            to_stderr(&format!("{} {}", style("error:").for_stderr().red().bold(), clean(&error.to_string())));
            if let Some(hint) = error.hint {
                to_stderr(&format!("{} {}", style(" hint:").for_stderr().cyan(), clean(&hint)));
            }
        }
        match written {
            Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => {
                to_stderr(&format!("error: cannot write the output: {cause}"));
                Exit::Failed
            }
            _ => self.exit,
        }
    }
}

fn write_stdout(text: &str) -> std::io::Result<()> {
    let mut stdout = std::io::stdout();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}

/// Also escapes the C1 control characters, which JSON allows unescaped and some terminals obey.
fn json_text(value: &Value) -> String {
    let escape = |c: char| if c.is_control() && c != '\n' { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
    let text = format!("{value:#}\n");
    if text.is_ascii() { text } else { text.chars().map(escape).collect() }
}

pub fn warn(message: &str) {
    to_stderr(&format!("{} {}", style("warning:").for_stderr().yellow().bold(), clean(message)));
}

/// With stderr closed there is nobody left to tell.
pub fn to_stderr(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Prints at once, for a command that shows text while it runs.
pub fn show_now(text: &Text) {
    let _ = std::io::stdout().write_all(text.render(console::colors_enabled()).as_bytes());
}
