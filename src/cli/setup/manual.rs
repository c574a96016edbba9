//! Shell completions and manual pages, from the same definitions as `--help`.

use std::path::PathBuf;

use clap::CommandFactory;
use serde_json::json;

use crate::cli::{Cli, Outcome};
use crate::error::{IoContext, Result};
use crate::text::Text;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "Example:\n  lastset completions bash  > ~/.local/share/bash-completion/completions/lastset")]
pub struct CompletionsArgs {
    shell: clap_complete::Shell,
}

/// Write a manual page for each command
#[derive(clap::Args)]
#[command(after_help = "Example:\n  lastset man /usr/local/share/man/man1")]
pub struct ManArgs {
    dir: PathBuf,
}

pub fn completions(args: &CompletionsArgs) -> Outcome {
    let mut script = Vec::new();
    let mut text = Text::default();
    clap_complete::generate(args.shell, &mut Cli::command(), "lastset", &mut script);
    let script = String::from_utf8_lossy(&script);
    for line in script.lines() {
        text.line(line.replace('\t', "    "));
    }
    Outcome::new(&json!({ "script": script }), text)
}

pub fn pages(ManArgs { dir }: &ManArgs) -> Result<Outcome> {
    std::fs::create_dir_all(dir).or_cannot("write to", dir)?;
    clap_mangen::generate_to(Cli::command(), dir).or_cannot("write to", dir)?;
    Ok(Outcome::new(
        &json!({ "folder": dir.to_string_lossy() }),
        Text::of(format!("Wrote the manual pages to {}", dir.display())),
    ))
}
