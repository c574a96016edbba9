//! `lastset ls`, `extract` and `export`: they read any MTF file or tape, with no config and no catalog.

use std::io::{BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use crate::cli::{Context, Outcome};
use crate::error::{Error, IoContext, Result};
use crate::model::words;
use crate::ops::archive::{self, CodePage, File, FileDamage, Listing, OtherBlock, Request, SetListing, Summary};
use crate::text::{Span, Text, Tone, or_dash};

#[derive(clap::Args)]
struct MediaArgs {
    /// .bkf or .bak files (all of a spanned set, in any order), or a tape drive
    #[arg(required = true, value_name = "MEDIUM")]
    media: Vec<PathBuf>,

    /// Only the set with this number on the medium, as `ls` shows it
    #[arg(long, value_name = "N")]
    set: Option<u16>,

    /// The code page of names that are not Unicode, such as 1251 or shift_jis
    #[arg(long, value_name = "NAME", default_value = "1252", value_parser = code_page)]
    code_page: CodePage,
}

fn code_page(name: &str) -> Result<CodePage, &'static str> {
    let label = match name.to_lowercase().trim_start_matches("cp") {
        "932" => "shift_jis".to_owned(),
        "936" => "gbk".to_owned(),
        "949" => "euc-kr".to_owned(),
        "950" => "big5".to_owned(),
        number if number != "866" && number.parse::<u16>().is_ok() => format!("windows-{number}"),
        other => other.to_owned(),
    };
    encoding_rs::Encoding::for_label(label.as_bytes()).ok_or("give a Windows code page, such as 1250 or 932")
}

impl MediaArgs {
    fn request<'a>(&'a self, context: &'a Context) -> Request<'a> {
        Request { identities: &context.identities, media: &self.media, set: self.set, code_page: self.code_page }
    }
}

/// List what is on any MTF file or tape; needs no config
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lastset ls Backup.bkf\n  lastset ls /dev/nst0 --json")]
pub struct LsArgs {
    #[command(flatten)]
    media: MediaArgs,
}

/// Extract the files of any MTF file or tape; needs no config
#[derive(clap::Args)]
#[command(after_help = "\
A file that cannot be read whole is saved as NAME.damaged, and the exit code is 3.

Examples:
  lastset extract Backup.bkf --into out
  lastset extract part1.bkf part2.bkf --set 2 --into out")]
pub struct ExtractArgs {
    #[command(flatten)]
    media: MediaArgs,

    #[arg(long, value_name = "DIR")]
    into: PathBuf,

    /// Replace files that are there already
    #[arg(long)]
    overwrite: bool,
}

/// Write the files of any MTF file or tape as a tar archive; needs no config
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  lastset export Backup.bkf  > backup.tar\n  lastset export /dev/nst0 --output backup.tar"
)]
pub struct ExportArgs {
    #[command(flatten)]
    media: MediaArgs,

    /// A new file to write to instead of stdout; needed with --json
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn ls(args: &LsArgs, context: &Context) -> Result<Outcome> {
    let listing = archive::list(&args.media.request(context), context.progress)?;
    let is_sound = |file: &File| matches!(file.flaw, None | Some(FileDamage::InEarlierSets));
    let is_clean = listing.losses.is_empty() && listing.sets.iter().flat_map(|set| &set.files).all(is_sound);
    Ok(Outcome::new(&listing, describe(&listing)).warnings(&listing.losses).whole(is_clean))
}

pub fn extract(args: &ExtractArgs, context: &Context) -> Result<Outcome> {
    let summary = archive::extract(&args.media.request(context), &args.into, args.overwrite, context.progress)?;
    let mut text = Text::of(format!("Extracted {} into {}", amount(&summary), args.into.display()));
    if summary.replaced > 0 {
        text.line(format!(
            "{} of them replaced one from an earlier set; --set N gives a single set.",
            summary.replaced
        ));
    }
    Ok(conclude(&summary, text))
}

pub fn export(args: &ExportArgs, context: &Context) -> Result<Outcome> {
    let export =
        |out: &mut dyn Write| archive::export(&args.media.request(context), &mut BufWriter::new(out), context.progress);
    let Some(path) = &args.output else {
        if context.json || std::io::stdout().is_terminal() {
            return Err(Error::usage("a tar archive cannot share stdout with a terminal or with JSON")
                .hint("Redirect it, or give --output FILE."));
        }
        return Ok(conclude(&export(&mut std::io::stdout().lock())?, Text::default()));
    };
    let summary = export(&mut std::fs::File::create_new(path).or_cannot("create", path)?)?;
    Ok(conclude(&summary, Text::of(format!("Wrote {} to {}", amount(&summary), path.display()))))
}

fn amount(summary: &Summary) -> String {
    format!("{} ({})", words::count(summary.files as usize, "file", "files"), words::size(summary.bytes))
}

fn conclude(summary: &Summary, text: Text) -> Outcome {
    Outcome::new(summary, text).warnings(&[&summary.losses[..], &summary.problems].concat()).whole(summary.is_clean())
}

fn non_empty<'a>(facts: impl IntoIterator<Item = (&'a str, String)>) -> impl Iterator<Item = (&'a str, Span)> {
    facts.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (name, value.into()))
}

fn describe(listing: &Listing) -> Text {
    let mut text = Text::default();
    for tape in &listing.media {
        text.line(Tone::Strong.on(format!("Medium {}", tape.name)));
        let family = format!("{:#010x}, medium {}", tape.family, tape.sequence);
        text.facts(non_empty([
            ("Software", tape.software.clone()),
            ("Family", family),
            ("Written", or_dash(tape.written)),
        ]));
    }
    for SetListing { info, device, machine, files, blocks } in &listing.sets {
        text.blank();
        text.line(Tone::Strong.on(format!("Set {}: {}", info.number, info.kind)));
        text.facts(non_empty([
            ("Name", info.name.clone()),
            ("Description", info.description.clone()),
            ("User", info.user.clone()),
            ("Device", device.clone()),
            ("Machine", machine.clone()),
            ("Written", or_dash(info.written)),
        ]));
        if !files.is_empty() {
            text.blank();
            text.table(2, &["SIZE>", "MODIFIED", "PATH", ""], files.iter().map(file_row));
        }
        if !blocks.is_empty() {
            text.blank();
            text.table(2, &["OFFSET>", "BLOCK", "STREAMS"], blocks.iter().map(block_row));
        }
    }
    text
}

fn file_row(file: &File) -> Vec<Span> {
    let damage = match &file.flaw {
        None => "".into(),
        Some(FileDamage::CorruptAtSource | FileDamage::CutShort) => {
            Tone::Warning.on("(could not be read whole when it was backed up)")
        }
        Some(FileDamage::InEarlierSets) => Tone::Faint.on("(needs earlier sets)"),
        Some(FileDamage::Damaged(cause)) => Tone::Bad.on(format!("(damaged: {cause})")),
    };
    vec![
        file.size.to_string().into(),
        or_dash(file.modified.map(|time| time.format("%F %T"))).into(),
        file.path.to_string().into(),
        damage,
    ]
}

fn block_row(block: &OtherBlock) -> Vec<Span> {
    let streams: Vec<String> = block.streams.iter().map(|stream| format!("{}({})", stream.id, stream.length)).collect();
    vec![block.offset.to_string().into(), block.id.as_str().into(), streams.join(" ").into()]
}
