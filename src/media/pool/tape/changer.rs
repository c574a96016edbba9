//! A tape library's robot, through `mtx`.

use std::path::Path;
use std::process::{Command, Stdio};

use tracing::debug_span;

use crate::error::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cartridge {
    pub barcode: Option<String>,
    /// The slot that the cartridge is in, or came from if it is in a drive.
    pub slot: Option<u32>,
    pub drive: Option<u32>,
}

impl Cartridge {
    /// A cleaning cartridge is never loaded, since that would use up a cleaning.
    pub fn is_for_cleaning(&self) -> bool {
        self.barcode.as_ref().is_some_and(|barcode| barcode.starts_with("CLN"))
    }

    pub fn title(&self) -> String {
        match (&self.barcode, self.drive, self.slot) {
            (Some(barcode), ..) => barcode.clone(),
            (None, None, Some(slot)) => format!("the cartridge in slot {slot}"),
            _ => "the cartridge in the drive".to_owned(),
        }
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Inventory {
    /// The cartridges in drives come first.
    pub cartridges: Vec<Cartridge>,
    pub empty_slots: Vec<u32>,
}

pub struct Changer<'a>(pub &'a Path);

impl Changer<'_> {
    pub fn inventory(&self) -> Result<Inventory> {
        let status = self.mtx(&["status"])?;
        parse(&status).ok_or_else(|| self.error("status", &format!("its answer lists no drive: {}", status.trim())))
    }

    pub fn load(&self, slot: u32, drive: u32) -> Result<()> {
        self.mtx(&["load", &slot.to_string(), &drive.to_string()])?;
        Ok(())
    }

    pub fn unload(&self, slot: u32, drive: u32) -> Result<()> {
        self.mtx(&["unload", &slot.to_string(), &drive.to_string()])?;
        Ok(())
    }

    fn mtx(&self, arguments: &[&str]) -> Result<String> {
        let _span = debug_span!("mtx", changer = %self.0.display(), ?arguments).entered();
        // Debian keeps it in /usr/sbin, which cron leaves out of the path.
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        let mut command = Command::new("mtx");
        command.env("PATH", path).env("LC_ALL", "C").arg("-f").arg(self.0).args(arguments).stdin(Stdio::null());
        let output = command.output().map_err(|cause| {
            Error::unavailable(format!("cannot run mtx: {cause}"))
                .hint("Install the package `mtx`, which drives the changer.")
                .caused_by(cause)
        })?;
        if output.status.success() {
            return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        Err(self.error(&arguments.join(" "), complaint.trim().lines().next_back().unwrap_or_default()))
    }

    fn error(&self, action: &str, cause: &str) -> Error {
        Error::unavailable(format!("the changer {} failed at `{action}`: {cause}", self.0.display()))
            .hint(format!("See what `mtx -f {} status` says.", self.0.display()))
    }
}

/// Reads the output of `mtx status`. Returns `None` if it lists no drive.
fn parse(status: &str) -> Option<Inventory> {
    let mut inventory = Inventory::default();
    let mut has_drive = false;
    for line in status.lines().map(str::trim) {
        let barcode = barcode_in(line);
        let is_full = line.contains(":Full");
        if let Some(rest) = line.strip_prefix("Data Transfer Element ") {
            let drive = leading_number(rest)?;
            let slot = rest.split_once("(Storage Element ").and_then(|(_, slot)| leading_number(slot));
            if is_full {
                inventory.cartridges.push(Cartridge { barcode, slot, drive: Some(drive) });
            }
            has_drive = true;
        } else if let Some(slot) = line.strip_prefix("Storage Element ").and_then(leading_number) {
            if is_full {
                inventory.cartridges.push(Cartridge { barcode, slot: Some(slot), drive: None });
            } else {
                inventory.empty_slots.push(slot);
            }
        }
    }
    has_drive.then_some(inventory)
}

fn leading_number(text: &str) -> Option<u32> {
    text.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

fn barcode_in(line: &str) -> Option<String> {
    let (_, rest) = line.split_once("VolumeTag")?;
    let tag = rest.trim_start_matches([' ', '=']).split([' ', ':']).next()?;
    if tag.is_empty() { None } else { Some(tag.to_owned()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_with_and_without_barcodes_is_read() {
        let status = "  Storage Changer /dev/sg2:2 Drives, 4 Slots ( 1 Import/Export )\n\
            Data Transfer Element 0:Full (Storage Element 2 Loaded):VolumeTag = A00002L8      \n\
            Data Transfer Element 1:Full (Unknown Storage Element Loaded)\n\
            \x20     Storage Element 1:Full :VolumeTag=CLN001L1     \n\
            \x20     Storage Element 2:Empty:VolumeTag=             \n\
            \x20     Storage Element 3:Full \n\
            \x20     Storage Element 4 IMPORT/EXPORT:Full :VolumeTag=A00004L8\n";
        let Inventory { cartridges, empty_slots } = parse(status).unwrap();
        let seen: Vec<_> = cartridges.iter().map(|found| (found.barcode.as_deref(), found.slot, found.drive)).collect();
        let in_drives = [(Some("A00002L8"), Some(2), Some(0)), (None, None, Some(1))];
        let in_slots = [(Some("CLN001L1"), Some(1), None), (None, Some(3), None), (Some("A00004L8"), Some(4), None)];
        assert_eq!((seen, empty_slots), ([&in_drives[..], &in_slots].concat(), vec![2]));
        assert!(cartridges[2].is_for_cleaning() && parse("garbage").is_none());
    }
}
