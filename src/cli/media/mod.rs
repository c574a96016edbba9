//! `lastset media` and its subcommands. The other commands that work on media directly are in the submodules.

pub mod archive;
pub mod copy;
pub mod drive;

use std::path::{Path, PathBuf};

use super::{Context, Outcome};
use crate::config::{self, Config};
use crate::error::Result;
use crate::model::{Custody, Mark, MediumHealth, MediumState, words};
use crate::ops::list::MediumReport;
use crate::ops::media::cartridges::{LabelRequest, Slot};
use crate::ops::media::{cartridges, erase};
use crate::ops::scan::{self, ScanReport};
use crate::ops::{Workspace, init, list};
use crate::sys::durable;
use crate::text::{Span, Text, Tone, Toned, followed_media, or_dash, set_numbers, stretches};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List media, their state and their sets
    #[command(after_help = "Examples:\n  lastset media list\n  lastset media list --pool usb")]
    List {
        #[arg(long, short)]
        pool: Option<String>,
    },
    /// Say what has become of a medium
    #[command(after_help = "\
States:
  good      it can be read; also forgets any damage found on it
  bad       it cannot be read, so plans go round it
  lost      it is gone, so plans go round it
  offsite   it has to be fetched, and is used only when the media on site do not reach
  onsite    it is back; like offsite, this keeps what is known of its health

Examples:
  lastset media mark mail-0002-full bad
  lastset media mark mail-0001-full offsite")]
    Mark {
        label: String,
        /// good, bad, lost, offsite or onsite
        #[arg(value_parser = parse_mark)]
        state: Mark,
    },
    /// Rebuild or complete the catalog from the media themselves
    #[command(after_help = "\
Media may be scanned in any order, over several runs. With no config at all, one is written here for the PATH given.

Examples:
  lastset media scan                  every pool
  lastset media scan --pool lto       every cartridge in its library
  lastset media scan /mnt/usb         the .bkf files in a folder
  lastset media scan /dev/nst0        the cartridge in a drive")]
    Scan {
        #[arg(long, short)]
        pool: Option<String>,
        /// Files, folders, a drive, or s3://BUCKET/FOLDER
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// Do not read through sets whose manifest is on a medium that is still to come
        #[arg(long)]
        no_salvage: bool,
        /// Set the present catalog aside first, with its marks and events
        #[arg(long)]
        rebuild: bool,
    },
    Copy(copy::Args),
    /// Show the cartridges in a library or drive
    #[command(after_help = "Examples:\n  lastset media inventory\n  lastset media inventory --pool lto --read")]
    Inventory {
        #[arg(long, short)]
        pool: Option<String>,
        /// Load each cartridge that the catalog does not know, and see what it is
        #[arg(long)]
        read: bool,
    },
    /// Label a cartridge for a pool; blank ones are also labelled on first use
    #[command(after_help = "\
Examples:
  lastset media label MONDAY-1                    the cartridge in the drive
  lastset media label --slot 4 --pool lto         named by its barcode
  lastset media label --slot 5 --overwrite        one that holds another program's data")]
    Label {
        /// [default: the barcode]
        name: Option<String>,
        #[arg(long, short)]
        pool: Option<String>,
        /// The changer's slot [default: the cartridge with the barcode NAME, or else the one in the drive]
        #[arg(long, value_name = "N")]
        slot: Option<u32>,
        /// Destroy whatever is on it, unless that is sets of this catalog
        #[arg(long)]
        overwrite: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Give up the sets on a medium: delete the file, or leave the cartridge empty in its pool
    #[command(after_help = "Example:\n  lastset media erase A00012L8")]
    Erase {
        label: String,
        /// Even if the latest restore or a promised point needs it, or it holds more than the catalog knows
        #[arg(long)]
        accept_data_loss: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

/// `damaged` is not accepted: only reading a medium can find damage.
fn parse_mark(text: &str) -> Result<Mark, &'static str> {
    text.parse().map_err(|_| "choose good, bad, lost or offsite, or onsite for one that is back")
}

pub fn run(command: &Command, context: &Context) -> Result<Outcome> {
    if let Command::Scan { paths, rebuild, .. } = command {
        set_up_bare_machine(paths, context)?;
        if *rebuild {
            set_catalog_aside(context)?;
        }
    }
    let workspace =
        if matches!(command, Command::List { .. }) { context.workspace_to_read()? } else { context.workspace()? };
    let progress = context.progress;
    match command {
        Command::Copy(args) => copy::run(args, &workspace, context),
        Command::Scan { pool, paths, no_salvage, .. } => {
            let request = scan::Request { pool: pool.as_deref(), paths, salvage: !no_salvage };
            let report = scan::scan(&workspace, &request, progress)?;
            let warnings = [&report.warnings[..], &report.problems].concat();
            Ok(Outcome::new(&report, describe_scan(&report)).warnings(&warnings).whole(report.problems.is_empty()))
        }
        Command::Inventory { pool, read } => {
            let slots = cartridges::inventory(&workspace, pool.as_deref(), *read, progress)?;
            Ok(Outcome::new(&slots, inventory(&slots)))
        }
        Command::Label { name, pool, slot, overwrite, yes } => {
            let request =
                LabelRequest { pool: pool.as_deref(), name: name.as_deref(), slot: *slot, overwrite: *overwrite };
            let medium = cartridges::label(&workspace, &request, &context.confirm(*yes), progress)?;
            Ok(Outcome::new(&medium, Text::of(format!("Labelled {} for pool {}.", medium.label, medium.pool))))
        }
        Command::Erase { label, accept_data_loss, yes } => {
            let erased = erase::erase(&workspace, label, *accept_data_loss, &context.confirm(*yes), progress)?;
            let line = erased.note.clone().unwrap_or(format!("Erased {}.", erased.label));
            let warnings = Vec::from_iter(erase::stranded_warning(&erased.stranded));
            Ok(Outcome::new(&erased, Text::of(line)).warnings(&warnings).whole(!erased.postponed))
        }
        Command::List { pool } => {
            let media = list::media(&workspace, pool.as_deref())?;
            Ok(Outcome::new(&media, table(&media)))
        }
        Command::Mark { label, state } => mark(&workspace, label, *state),
    }
}

/// Moves the catalog aside, if there is one, and creates an empty catalog in its place.
fn set_catalog_aside(context: &Context) -> Result<()> {
    let Some(aside) = scan::set_catalog_aside(&context.config()?, context.progress)? else { return Ok(()) };
    context.progress.notice(&format!(
        "the old catalog is now {}. Marks and known damage went with it, so run `lastset verify` before anything \
         expires",
        aside.display()
    ));
    Workspace::open(Config::load(&context.config_path()?)?)?;
    Ok(())
}

fn mark(workspace: &Workspace, label: &str, state: Mark) -> Result<Outcome> {
    let medium = list::mark(workspace, label, state)?;
    let mut text = Text::of(format!("Marked {} {state}.", medium.label));
    if matches!(state, Mark::Bad | Mark::Lost) {
        text.line("`lastset plan SOURCE` shows how far a restore gets without it.");
    }
    let mut warnings = Vec::new();
    if let Some(note) = &medium.note {
        warnings.push(format!("it still cannot be used: {note}"));
    }
    if matches!(state, Mark::OffSite | Mark::OnSite) && medium.health != MediumHealth::Sound {
        warnings.push(format!("it is still {}", medium.health));
    }
    Ok(Outcome::new(&medium, text).warnings(&warnings))
}

fn table(media: &[MediumReport]) -> Text {
    if media.is_empty() {
        return Text::of(
            "No media yet. `lastset backup SOURCE` writes one, and `lastset media scan` finds existing ones.",
        );
    }
    let mut text = Text::default();
    let lines = stretches(media, |medium| medium.stretch());
    text.table(
        0,
        &["LABEL", "POOL", "STATE", "CREATED", "SIZE>", "SETS", "WHERE"],
        lines.iter().map(|media| stretch_row(media)),
    );
    text
}

fn stretch_row(media: &[&MediumReport]) -> Vec<Span> {
    let [first, _, ..] = media else { return media.iter().flat_map(|medium| medium_row(medium)).collect() };
    vec![
        followed_media(media.len()).into(),
        first.pool.as_str().into(),
        first.state.tone().on(first.state),
        words::time(first.created).into(),
        words::size(media.iter().filter_map(|medium| medium.bytes).sum()).into(),
        "-".into(),
        if first.note.is_some() { "out of reach" } else { "`--json` lists each" }.into(),
    ]
}

fn medium_row(medium: &MediumReport) -> Vec<Span> {
    let mut state = medium.state.to_string();
    if medium.custody == Custody::OffSite && medium.state != MediumState::Offsite {
        state += ", offsite";
    }
    if medium.full && medium.path.is_none() {
        state += ", full";
    }
    vec![
        medium.label.as_str().into(),
        medium.pool.as_str().into(),
        medium.state.tone().on(state),
        words::time(medium.created).into(),
        or_dash(medium.bytes.map(words::size)).into(),
        set_numbers(&medium.sets),
        or_dash(medium.note.as_ref().or(medium.path.as_ref()).or(medium.barcode.as_ref())).into(),
    ]
}

/// With no config anywhere, writes one whose pool is where the first path is.
fn set_up_bare_machine(paths: &[PathBuf], context: &Context) -> Result<()> {
    let Some(path) = paths.first() else { return Ok(()) };
    let bucket = path.to_str().filter(|text| text.starts_with("s3://"));
    let names_media = path.exists() || bucket.is_some();
    if !names_media || Config::locate(context.config.as_deref()).is_ok() {
        return Ok(());
    }
    let folder = if path.is_file() {
        Some(durable::parent(path))
    } else if path.is_dir() {
        Some(path.as_path())
    } else {
        None
    };
    let tape = (folder.is_none() && bucket.is_none()).then_some(path.as_path());
    let report = init::init(&init::Request {
        config: Path::new(config::FILE_NAME),
        name: None,
        sqlite: &[],
        files: &[],
        postgres: None,
        disk: folder,
        tape,
        changer: None,
        bucket,
        endpoint: None,
    })?;
    context.progress.notice(&format!("there was no config, so {} has been written", report.config));
    Ok(())
}

fn describe_scan(report: &ScanReport) -> Text {
    let mut text = Text::default();
    if !report.media.is_empty() {
        let mut rows = Vec::new();
        for media in stretches(&report.media, |medium| medium.followed.then_some(&medium.pool)) {
            let first = media[0];
            let pool = first.pool.as_str().into();
            rows.push(match media.len() {
                1 => vec![first.label.as_str().into(), pool, set_numbers(&first.sets)],
                count => vec![followed_media(count).into(), pool, "-".into()],
            });
        }
        text.table(0, &["LABEL", "POOL", "SETS"], rows);
        text.blank();
    }
    for skipped in &report.skipped {
        text.line(Tone::Faint.on(format!("Skipped: {skipped}")));
    }
    let media = words::count(report.media.len(), "medium", "media");
    let added = words::count(report.added.len(), "set", "sets");
    text.line(format!(
        "Scanned {media}: {added} added, {} salvaged. `lastset sets` lists them.",
        report.salvaged.len()
    ));
    if !report.unseen.is_empty() {
        text.line(Tone::Warning.on(format!("These sets also lie on {}, not seen yet.", words::list(&report.unseen))));
    }
    text
}

fn inventory(slots: &[Slot]) -> Text {
    if slots.is_empty() {
        return Text::of("There is no tape in the drive.");
    }
    let row = |slot: &Slot| -> Vec<Span> {
        let state = format!("{}{}", slot.state, if slot.full { ", full" } else { "" });
        vec![
            or_dash(slot.slot).into(),
            or_dash(slot.drive).into(),
            or_dash(slot.barcode.as_ref()).into(),
            or_dash(slot.label.as_ref()).into(),
            or_dash(slot.pool.as_ref()).into(),
            state.into(),
            set_numbers(&slot.sets),
            slot.contents.clone().unwrap_or_default().into(),
        ]
    };
    let mut text = Text::default();
    text.table(0, &["SLOT>", "DRIVE>", "BARCODE", "LABEL", "POOL", "STATE", "SETS", ""], slots.iter().map(row));
    text
}
