//! `lastset drive test`: checks a tape drive on a scratch cartridge.

use crate::cli::{Context, Outcome};
use crate::error::{Error, Result};
use crate::ops::media::cartridges;
use crate::text::{Text, Tone};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check, on a scratch cartridge, that the drive behaves as lastset assumes
    #[command(after_help = "\
The cartridge has to be blank or hold only a label, and is left blank.

Examples:
  lastset drive test
  lastset drive test --pool lto --slot 8 --fill --yes")]
    Test {
        #[arg(long, short)]
        pool: Option<String>,
        /// The changer's slot [default: the cartridge in the drive]
        #[arg(long, value_name = "N")]
        slot: Option<u32>,
        /// Also write to the end of the tape, which takes hours, to check the early warning
        #[arg(long)]
        fill: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

pub fn run(Command::Test { pool, slot, fill, yes }: &Command, context: &Context) -> Result<Outcome> {
    let confirm = context.confirm(*yes);
    let checks =
        cartridges::test_drive(&context.workspace()?, pool.as_deref(), *slot, *fill, &confirm, context.progress)?;
    let mut text = Text::default();
    let rows = checks.iter().map(|check| {
        vec![
            if check.passed { Tone::Good.on("ok") } else { Tone::Bad.on("FAILED") },
            check.name.into(),
            Tone::Faint.on(&check.detail),
        ]
    });
    text.table(0, &[], rows);
    let error = checks.iter().find(|check| !check.passed).map(|check| {
        Error::failed(format!("on this drive it is not so that {}: {}", check.name, check.detail)).hint(
            "Try another cartridge. If it fails again, do not trust this drive with lastset, and please report it.",
        )
    });
    Ok(Outcome::new(&serde_json::json!({ "passed": error.is_none(), "checks": checks }), text).error(error))
}
