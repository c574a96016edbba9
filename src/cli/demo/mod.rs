//! `lastset demo`: the same bad day twice, with real databases and the real commands.

mod mailstore;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::Serialize;

use super::console::output::show_now;
use super::{Context, Exit, Outcome};
use crate::config;
use crate::error::{Error, IoContext, Result};
use crate::model::words;
use crate::sys::durable;
use crate::text::{Text, Tone};

/// Watch a medium die and a restore get round it, in a scratch folder
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lastset demo\n  lastset demo /tmp/try-lastset")]
pub struct Args {
    /// A new or empty folder [default: a new one in the temporary folder]
    dir: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report {
    folder: String,
    commands: Vec<CommandRun>,
    comparisons: Vec<Comparison>,
}

#[derive(Serialize)]
struct CommandRun {
    command: String,
    exit: Option<i32>,
    output: String,
}

#[derive(Serialize)]
struct Comparison {
    log_copies: u32,
    messages: u64,
    restored: u64,
    equal: bool,
}

struct Demo<'a> {
    context: &'a Context<'a>,
    /// The folder of the current part.
    folder: PathBuf,
    report: Report,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let root = match &args.dir {
        Some(dir) if !durable::list(dir)?.is_empty() => {
            return Err(
                Error::usage(format!("{} is not empty", dir.display())).hint("Name a new folder, or none at all.")
            );
        }
        Some(dir) => durable::resolve(dir),
        None => tempfile::Builder::new()
            .prefix("lastset-demo-")
            .tempdir()
            .or_cannot("create a folder in", &std::env::temp_dir())?
            .keep(),
    };
    let report = Report { folder: root.to_string_lossy().into_owned(), commands: Vec::new(), comparisons: Vec::new() };
    let mut demo = Demo { context, folder: root.clone(), report };
    demo.one_copy(&root.join("one-copy"))?;
    demo.two_copies(&root.join("two-copies"))?;

    let mut text = Text::of("");
    text.line("The same damage, and one line of config made the difference. It is all still there to explore:");
    text.line(format!("  cd {}", words::shell(&demo.folder)));
    text.line("  lastset    (the terminal UI; 2 shows the chain)");
    text.line("  lastset plan mail --without mail-0001-full");
    Ok(Outcome::new(&demo.report, text))
}

impl Demo<'_> {
    fn one_copy(&mut self, folder: &Path) -> Result<()> {
        self.heading("Part 1: daily fulls, and each log on one medium (log_copies = 1)");
        self.two_days(folder, 1)?;
        self.say("This is the moment to find out, while it can still be put right.");
        self.command("risk", Exit::InPart)?;
        self.kill_medium()?;
        self.say(
            "Nobody knows about the damage yet. The restore finds it, plans again, and stops before changing anything.",
        );
        self.command("restore mail --into restored", Exit::Failed)?;
        self.say(
            "Day 2's medium held the only copy of generations 3-4, so the live logs are useless. We settle for day 1.",
        );
        self.command("restore mail --into restored --accept-data-loss", Exit::InPart)?;
        self.compare(1)?;
        Ok(())
    }

    fn two_copies(&mut self, folder: &Path) -> Result<()> {
        self.heading("Part 2: the same days and the same damage, with log_copies = 2");
        self.two_days(folder, 2)?;
        self.command("risk", Exit::Done)?;
        self.kill_medium()?;
        self.say(
            "Generations 3-4 are on one medium only, so they were kept on disk. The restore meets the \
             damage, and this time there is a way round.",
        );
        self.command("restore mail --into restored", Exit::Done)?;
        if self.compare(2)? {
            return Ok(());
        }
        Err(Error::failed("the restored databases differ from the running ones").hint("Please report this as a bug."))
    }

    fn two_days(&mut self, folder: &Path, log_copies: u32) -> Result<()> {
        self.folder = folder.to_owned();
        let data = folder.join("data");
        durable::create_folder(&data)?;
        let config = format!(
            "state = \"state\"\n\n\
             [sources.mail]\nengine = \"sqlite\"\ndatabases = [\"data/priv.db\", \"data/pub.db\"]\n\
             log_copies = {log_copies}\n\n[pools.disk]\nkind = \"disk\"\npath = \"media\"\n"
        );
        durable::write(&folder.join(config::FILE_NAME), config.as_bytes())?;
        self.say("A mail store of two SQLite databases, with a config beside it.");
        self.command("init", Exit::Done)?;
        for (day, story, evening) in [
            (
                "day 1",
                "Day 1. Mail arrives, a log generation is closed at noon, and a full backup runs at night.",
                "backup mail",
            ),
            ("day 2", "Day 2. The same again.", "backup mail"),
            ("day 3", "Day 3. More mail. These generations exist only as live logs so far.", "roll mail"),
        ] {
            self.say(story);
            mailstore::deliver(&data, 300, &format!("{day} morning"))?;
            self.command("roll mail", Exit::Done)?;
            mailstore::deliver(&data, 200, &format!("{day} afternoon"))?;
            self.command(evening, Exit::Done)?;
        }
        self.command("sets", Exit::Done)
    }

    fn kill_medium(&self) -> Result<()> {
        let medium = self.folder.join("media/mail-0002-full.bkf");
        let mut bytes = fs::read(&medium).or_cannot("read", &medium)?;
        for byte in bytes.iter_mut().skip(4096) {
            *byte = 0;
        }
        fs::write(&medium, bytes).or_cannot("write", &medium)?;
        self.say(
            "Now day 2's medium dies: all of media/mail-0002-full.bkf after its first 4 KiB is overwritten with zeros.",
        );
        Ok(())
    }

    /// Returns whether the restored databases equal the running ones.
    fn compare(&mut self, log_copies: u32) -> Result<bool> {
        let running = mailstore::contents(&self.folder.join("data"))?;
        let restored = mailstore::contents(&self.folder.join("restored"))?;
        let comparison = Comparison {
            log_copies,
            messages: running.messages,
            restored: restored.messages,
            equal: running == restored,
        };
        let (tone, verdict) = if comparison.equal { (Tone::Good, "identical") } else { (Tone::Bad, "NOT identical") };
        self.show(
            tone,
            &format!(
                "Compared row by row: {} of {} messages restored, {verdict}.",
                restored.messages, running.messages
            ),
        );
        self.report.comparisons.push(comparison);
        Ok(running == restored)
    }

    fn command(&mut self, arguments: &str, expected: Exit) -> Result<()> {
        self.context.progress.check()?;
        let line = format!("lastset {arguments}");
        self.show(Tone::Strong, &format!("$ {line}"));
        let program = std::env::current_exe().or_cannot("find", Path::new("lastset itself"))?;
        let destination = || if self.context.json { Stdio::piped() } else { std::io::stdout().into() };
        let mut command = Command::new(&program);
        command.args(arguments.split(' ')).current_dir(&self.folder).env_remove("LASTSET_CONFIG");
        let finished = command.stdout(destination()).stderr(destination()).output().or_cannot("run", &program)?;
        let output = String::from_utf8_lossy(&[finished.stdout, finished.stderr].concat()).into_owned();
        if finished.status.code() != Some(expected as i32) {
            self.context.progress.check()?;
            return Err(Error::failed(format!(
                "`{line}` ended with {}, not {}. {}",
                finished.status,
                expected as i32,
                output.trim()
            ))
            .hint(format!("Its files are in {}.", self.folder.display())));
        }
        self.report.commands.push(CommandRun { command: line, exit: finished.status.code(), output });
        Ok(())
    }

    fn heading(&self, title: &str) {
        self.show(Tone::Strong, &format!("==== {title} ===="));
    }

    fn say(&self, story: &str) {
        self.show(Tone::Warning, &format!("# {story}"));
    }

    fn show(&self, tone: Tone, line: &str) {
        if !self.context.json {
            let mut text = Text::of("");
            text.line(tone.on(line));
            show_now(&text);
        }
    }
}
