//! Makes advice work as printed when the config was named with `--config`.

use std::path::{Path, PathBuf};

use clap::CommandFactory;

use crate::cli::{Cli, Command};
use crate::config::Config;
use crate::model::words;
use crate::sys::durable;

const PROGRAM: &str = "lastset ";

/// The config that the commands in a piece of advice have to name.
#[derive(Clone)]
pub struct ConfigFlag {
    flag: String,
    commands: Vec<String>,
}

impl ConfigFlag {
    /// Returns None if a command without the flag finds the same config.
    pub fn of(cli: &Cli) -> Option<Self> {
        let gives_advice = !matches!(
            cli.command.as_ref()?,
            // These commands print data, or write whole command lines themselves.
            Command::Ls(_)
                | Command::Find(_)
                | Command::Export(_)
                | Command::Completions(_)
                | Command::Man(_)
                | Command::Demo(_)
                | Command::Init(_)
        );
        if !gives_advice || cli.json {
            return None;
        }
        let named = cli.config.as_deref()?;
        let locate = |named: Option<&Path>| Config::locate(named).ok().map(|path| durable::resolve(&path));
        let usual = std::env::var_os("LASTSET_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
        if locate(Some(named)) == locate(usual.as_deref()) {
            return None;
        }
        Some(Self {
            flag: format!("--config {} ", words::shell(&std::path::absolute(named).ok()?)),
            commands: Cli::command().get_subcommands().map(|command| command.get_name().to_owned()).collect(),
        })
    }

    /// Puts the flag into each command that `text` has.
    pub fn add_to(&self, text: &str) -> String {
        let mut pieces = text.split(PROGRAM);
        let mut result = pieces.next().unwrap_or_default().to_owned();
        for rest in pieces {
            let begins_a_word = result.is_empty() || result.ends_with([' ', '`']);
            let next_word = rest.split(|c: char| !c.is_ascii_lowercase() && c != '-').next().unwrap_or_default();
            result.push_str(PROGRAM);
            if begins_a_word && self.commands.iter().any(|command| command == next_word) {
                result.push_str(&self.flag);
            }
            result.push_str(rest);
        }
        result
    }
}
