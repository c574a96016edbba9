//! The command line: arguments, tables, JSON and progress. Nothing else prints.

mod acknowledge;
mod backup;
mod console;
mod context;
mod demo;
mod drill;
mod find;
mod follow;
mod heal;
mod inspect;
mod list;
mod media;
mod plan;
mod restore;
mod retention;
mod risk;
mod setup;
mod status;
mod verify;
mod wal;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use rustix::process::{Signal, set_parent_process_death_signal};

use crate::error::Error;
use crate::model::Monitor;
use crate::text::Text;
use crate::tui;
use console::output::{Exit, Outcome};
use console::progress::Progress;
use console::{advice, logging, output};
use context::Context;
use media::{archive, drive};
use setup::{init, jobs, keys, manual};

const AFTER_HELP: &str = "\
Examples:
  lastset                                            the terminal UI
  lastset demo                                       see it work, in a scratch folder
  lastset init --sqlite app.db --disk /mnt/backups   set up
  lastset backup app                                 take a full backup
  lastset risk                                       which medium could you not do without?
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
    /// Show on stderr what is opened, locked and sent, and how long it takes; twice for more [default: $LASTSET_LOG]
    #[arg(long, short, global = true, action = clap::ArgAction::Count, help_heading = "Global options")]
    verbose: u8,
    /// A file with the secret key to encrypted media (repeatable) [default: $LASTSET_IDENTITY]
    #[arg(long = "identity", global = true, value_name = "FILE", help_heading = "Global options")]
    identities: Vec<PathBuf>,
    /// For a job: the text of the config as its supervisor read it
    #[arg(long, global = true, hide = true, requires = "config")]
    job_config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Init(init::Args),
    Backup(backup::BackupArgs),
    Roll(backup::RollArgs),
    Follow(follow::Args),
    Status(status::Args),
    Acknowledge(acknowledge::Args),
    Sets(list::SetsArgs),
    Events(list::EventsArgs),
    Find(find::Args),
    Plan(plan::Args),
    Restore(restore::RestoreArgs),
    Recover(restore::RecoverArgs),
    Risk(risk::Args),
    Heal(heal::Args),
    Verify(verify::Args),
    Drill(drill::Args),
    Expire(retention::ExpireArgs),
    Hold(retention::HoldArgs),
    Run(jobs::RunArgs),
    Daemon(jobs::DaemonArgs),
    /// List, change and run the jobs of the config
    #[command(subcommand)]
    Schedule(jobs::Command),
    /// Make a key for encrypted pools
    #[command(subcommand)]
    Key(keys::Command),
    /// List, mark, label, scan, copy and erase media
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
    Completions(manual::CompletionsArgs),
    Man(manual::ManArgs),
}

pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return usage(&error).into(),
    };
    // The terminal UI has the whole screen, and closes stderr.
    if cli.command.is_some()
        && let Err(error) = logging::start(cli.verbose)
    {
        // A mistake in asking for a trace must not stop a backup.
        output::warn(&format!("{error}, so there is no trace. {}", error.hint.as_deref().unwrap_or_default()));
    }
    if cli.job_config.is_some() {
        // A job ends with its supervisor, since nobody else would enforce its time limit or record its outcome.
        let _ = set_parent_process_death_signal(Some(Signal::TERM));
    }
    let config_flag = advice::ConfigFlag::of(&cli);
    let progress = Progress::start(config_flag.clone());
    let context = Context::new(&cli, &progress);
    let mut outcome = match cli.command {
        Some(command) => execute(command, &context),
        None if !cli.json && std::io::stdin().is_terminal() && std::io::stdout().is_terminal() => {
            let host =
                tui::Host { config: context.config.clone(), identities: context.identities.clone(), run: run_for_tui };
            match tui::run(host, &progress) {
                Ok(()) => Outcome::new(&(), Text::default()),
                Err(error) => Outcome::failure(error),
            }
        }
        None => return usage(&Cli::command().error(ErrorKind::MissingSubcommand, "no command was given")).into(),
    };
    progress.clear();
    if let Some(flag) = config_flag {
        outcome.reword(|text| flag.add_to(text));
    }
    outcome.print(context.json).into()
}

/// The terminal UI acts only through commands, so the command that it shows is the command that runs.
fn run_for_tui(arguments: &[OsString], monitor: &dyn Monitor) -> tui::Reply {
    let mut cli = match Cli::try_parse_from(std::iter::once(&OsString::from("lastset")).chain(arguments)) {
        Ok(cli) => cli,
        Err(error) => return Outcome::failure(Error::usage(first_paragraph(&error))).into_reply(),
    };
    let Some(command) = cli.command.take() else {
        return Outcome::failure(Error::usage("no command was given")).into_reply();
    };
    // As with --json, nothing prints while the command runs.
    let context = Context { json: true, is_indirect: true, ..Context::new(&cli, monitor) };
    execute(command, &context).into_reply()
}

fn execute(command: Command, context: &Context) -> Outcome {
    let outcome = match command {
        Command::Demo(args) => demo::run(&args, context),
        Command::Init(args) => init::run(&args, context),
        Command::Backup(args) => backup::backup(&args, context),
        Command::Roll(args) => backup::roll(&args, context),
        Command::Follow(args) => follow::run(&args, context),
        Command::Status(args) => status::run(&args, context),
        Command::Acknowledge(args) => acknowledge::run(&args, context),
        Command::Sets(args) => list::sets(&args, context),
        Command::Events(args) => list::events(&args, context),
        Command::Find(args) => find::run(&args, context),
        Command::Plan(args) => plan::run(&args, context),
        Command::Restore(args) => restore::restore(&args, context),
        Command::Recover(args) => restore::recover(&args, context),
        Command::Risk(args) => risk::run(&args, context),
        Command::Heal(args) => heal::run(&args, context),
        Command::Verify(args) => verify::run(&args, context),
        Command::Drill(args) => drill::run(&args, context),
        Command::Expire(args) => retention::expire(&args, context),
        Command::Hold(args) => retention::hold(&args, context),
        Command::Run(args) => jobs::run_now(&args, context),
        Command::Daemon(_) => jobs::daemon(context),
        Command::Schedule(command) => jobs::run(&command, context),
        Command::Key(command) => keys::run(&command),
        Command::Media(command) => media::run(&command, context),
        Command::Drive(command) => drive::run(&command, context),
        Command::Ls(args) => archive::ls(&args, context),
        Command::Extract(args) => archive::extract(&args, context),
        Command::Export(args) => archive::export(&args, context),
        Command::ArchiveWal(args) => wal::archive(&args, context),
        Command::Release(args) => wal::release(&args, context),
        Command::Inspect(args) => inspect::run(&args, context),
        Command::Completions(args) => Ok(manual::completions(&args)),
        Command::Man(args) => manual::pages(&args),
    };
    outcome.unwrap_or_else(Outcome::failure)
}

fn first_paragraph(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let paragraph = text.split("\n\n").next().unwrap_or_default();
    let words: Vec<&str> = paragraph.trim_start_matches("error: ").split_whitespace().collect();
    words.join(" ")
}

/// Prints what clap has to say: a usage error, the help, or the version.
fn usage(error: &clap::Error) -> Exit {
    let is_failure = error.use_stderr();
    if is_failure && std::env::args_os().any(|argument| argument == "--json") {
        let message = first_paragraph(error);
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
