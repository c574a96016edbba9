//! `lastset key new`: makes a key for encrypted pools.

use std::path::PathBuf;

use crate::cli::Outcome;
use crate::error::Result;
use crate::model::words;
use crate::ops::keys;
use crate::text::{Text, Tone};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a new secret key to a file, and print its public key
    #[command(after_help = "Examples:\n  lastset key new\n  lastset key new /media/usb/backups.key --post-quantum")]
    New {
        #[arg(default_value = "lastset.key")]
        file: PathBuf,
        /// A key that a future quantum computer cannot break. The stock age tool reads it from version 1.3
        #[arg(long)]
        post_quantum: bool,
    },
}

pub fn run(Command::New { file, post_quantum }: &Command) -> Result<Outcome> {
    let key = keys::new_key(file, *post_quantum)?;
    let mut text = Text::of(Tone::Good.on(format!("Wrote the secret key to {}", key.identity)));
    text.blank();
    text.line("To encrypt a pool, add this line to it:");
    text.line(Tone::Strong.on(format!("  recipients = [\"{}\"]", key.recipient)));
    text.blank();
    text.line(Tone::Warning.on("Without the secret key, nobody can restore from that pool. There is no way round."));
    text.line(
        "  - Keep two copies, away from this machine and from the media: a password manager and a printout, say.",
    );
    text.line("  - Then delete it here. Backups, verify, heal and media copy do not need it.");
    text.line(format!("  - Prove a copy: lastset drill SOURCE --identity {}", words::shell(file)));
    Ok(Outcome::new(&key, text))
}
