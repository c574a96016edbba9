//! The command line: arguments, tables, JSON and progress. Nothing else prints.

mod archive;
mod backup;
mod demo;
mod drive;
mod find;
mod init;
mod inspect;
mod inspect_ese;
mod listing;
mod media;
mod output;
mod plan;
mod progress;
mod restore;
mod text;
mod wal;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::Config;
use crate::error::{Error, Result};
use crate::ops::Workspace;
use output::{Exit, Outcome};
use progress::Progress;

const AFTER_HELP: &str = "\
Examples:
  lastset demo                                       see it work, in a scratch folder
  lastset init --sqlite app.db --disk /mnt/backups   set up
  lastset backup app                                 take a full backup
  lastset plan app                                   how far could a restore go, and from which media?
  lastset restore app --into /tmp/app-copy           restore beside the running database

Exit codes: 0 done, 1 failed, 2 wrong usage or config, 3 done in part.";

/// Backs up live databases and file trees, and knows how far you can still restore when a medium dies.
#[derive(Parser)]
#[command(version, after_help = AFTER_HELP, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,

    /// The config file [default: $LASTSET_CONFIG, ./lastset.toml, ~/.config/lastset/, /etc/lastset/]
    #[arg(long, short, global = true, value_name = "FILE", help_heading = "Global options")]
    config: Option<PathBuf>,

    /// Print one JSON value on stdout, failures included
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Init(init::Args),
    Backup(backup::BackupArgs),
    Roll(backup::RollArgs),
    Sets(listing::SetsArgs),
    Events(listing::EventsArgs),
    Find(find::Args),
    Plan(plan::Args),
    Restore(restore::RestoreArgs),
    Recover(restore::RecoverArgs),
    /// List, mark, label, scan and erase media
    #[command(subcommand)]
    Media(media::Command),
    /// Check a tape drive
    #[command(subcommand)]
    Drive(drive::Command),
    Ls(archive::LsArgs),
    Extract(archive::ExtractArgs),
    Export(archive::ExportArgs),
    Inspect(inspect::Args),
    ArchiveWal(wal::ArchiveArgs),
    Release(wal::ReleaseArgs),
}

/// What every command gets.
struct Context {
    /// The config that was named, by flag or by environment.
    config: Option<PathBuf>,
    json: bool,
    progress: Progress,
}

impl Context {
    fn config(&self) -> Result<Config> {
        Config::load(&Config::locate(self.config.as_deref())?)
    }

    fn workspace_to_read(&self) -> Result<Workspace> {
        Workspace::open_to_read(self.config()?, &self.progress)
            .inspect(|workspace| workspace.tidy_snapshots(&self.progress))
    }

    fn workspace(&self) -> Result<Workspace> {
        Workspace::open(self.config()?).inspect(|workspace| workspace.tidy_snapshots(&self.progress))
    }
}

pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return usage(&error).into(),
    };
    let Some(command) = cli.command else {
        return usage(&Cli::command().error(ErrorKind::MissingSubcommand, "no command was given")).into();
    };
    let from_environment = std::env::var_os("LASTSET_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
    let context = Context { config: cli.config.or(from_environment), json: cli.json, progress: Progress::start() };
    let outcome = match command {
        Command::Demo(args) => demo::run(&args, &context),
        Command::Init(args) => init::run(&args, &context),
        Command::Backup(args) => backup::backup(&args, &context),
        Command::Roll(args) => backup::roll(&args, &context),
        Command::Sets(args) => listing::sets(&args, &context),
        Command::Events(args) => listing::events(&args, &context),
        Command::Find(args) => find::run(&args, &context),
        Command::Plan(args) => plan::run(&args, &context),
        Command::Restore(args) => restore::restore(&args, &context),
        Command::Recover(args) => restore::recover(&args, &context),
        Command::Media(command) => media::run(&command, &context),
        Command::Drive(command) => drive::run(&command, &context),
        Command::Ls(args) => archive::ls(&args, &context),
        Command::Extract(args) => archive::extract(&args, &context),
        Command::Export(args) => archive::export(&args, &context),
        Command::ArchiveWal(args) => wal::archive(&args, &context),
        Command::Release(args) => wal::release(&args, &context),
        Command::Inspect(args) => inspect::run(&args, &context),
    };
    context.progress.clear();
    outcome.unwrap_or_else(Outcome::failure).print(context.json).into()
}

fn usage(error: &clap::Error) -> Exit {
    let is_failure = error.use_stderr();
    if is_failure && std::env::args_os().any(|argument| argument == "--json") {
        let text = error.render().to_string();
        let message = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        let message = message.split_whitespace().collect::<Vec<_>>().join(" ");
        return Outcome::failure(Error::usage(message).hint("`lastset --help` lists the commands and their options."))
            .print(true);
    }
    // A closed pipe is no reason to change the exit code.
    if std::env::args_os().len() == 1 {
        let _ = Cli::command().print_help();
        return Exit::Done;
    }
    let _ = error.print();
    if is_failure { Exit::Usage } else { Exit::Done }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commands(command: &clap::Command) -> Vec<&clap::Command> {
        if command.has_subcommands() { command.get_subcommands().flat_map(commands).collect() } else { vec![command] }
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        let root = Cli::command();
        for command in commands(&root).into_iter().chain([&root]) {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<&str> = help.lines().filter(|line| line.starts_with("  lastset ")).collect();
            assert!(!examples.is_empty(), "{} has no example", command.get_name());
            for example in examples {
                let typed = example.trim().split("  ").next().unwrap();
                let words = typed.split('"').enumerate().flat_map(|(index, part)| match index % 2 {
                    0 => part.split_whitespace().collect(),
                    _ => vec![part],
                });
                assert!(Cli::try_parse_from(words).is_ok(), "{typed}");
            }
        }
    }
}
