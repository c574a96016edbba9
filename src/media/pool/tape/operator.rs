//! Asks for a cartridge that is not within reach: a person at the terminal, or else a hook and a wait.

use std::time::{Duration, Instant};

use tracing::debug;

use super::changer::Cartridge;
use super::library::TapePool;
use crate::error::{Error, Kind, Result};
use crate::hook::Hook;
use crate::model::{Answer, Monitor, words};
use crate::sys::durable;

const POLL: Duration = Duration::from_secs(2);
/// A hook that keeps bringing the wrong cartridge is given up on.
const MOST_REQUESTS: u32 = 10;
/// The exit code with which `load_command` says that the cartridge is gone.
const GONE: i32 = 3;

pub struct Wanted<'a> {
    /// Completes "load ...".
    pub description: String,
    pub label: Option<&'a str>,
    pub for_writing: bool,
    /// Whether somebody has meanwhile marked the cartridge as not worth waiting for.
    pub is_written_off: &'a dyn Fn() -> bool,
}

/// What came of looking at one cartridge.
pub enum Examination<T> {
    Accepted(T),
    Refused(String),
}

/// The state of the search for one cartridge. It starts again when the operator says that a cartridge is loaded.
#[derive(Default)]
struct Search {
    /// The barcode and the slot of each cartridge that has been examined.
    tried: Vec<(Option<String>, Option<u32>)>,
    /// Why cartridges were refused, with each reason once.
    refusals: Vec<String>,
    first_request: Option<Instant>,
}

impl TapePool<'_> {
    /// Tries the cartridges that `choose` picks from those within reach, in its order, and asks for more until
    /// `examine` accepts one.
    pub fn obtain<T>(
        &self,
        wanted: &Wanted,
        choose: &dyn Fn(Vec<Cartridge>) -> Vec<Cartridge>,
        examine: &mut dyn FnMut(&Cartridge) -> Result<Examination<T>>,
        monitor: &dyn Monitor,
    ) -> Result<T> {
        let load_wait = self.settings.load_wait.to_std().unwrap_or_default();
        let mut search = Search::default();
        let mut requests = 0;
        loop {
            let mut new_refusals = Vec::new();
            for cartridge in choose(self.cartridges()?) {
                let identity = (cartridge.barcode.clone(), cartridge.slot);
                if search.tried.contains(&identity) {
                    continue;
                }
                // With no changer a refused cartridge is ejected, so whatever is in the drive is new.
                if self.settings.changer.is_some() {
                    search.tried.push(identity);
                }
                let reason = match examine(&cartridge) {
                    Ok(Examination::Accepted(value)) => {
                        monitor.end_request();
                        return Ok(value);
                    }
                    Ok(Examination::Refused(reason)) => format!("{} {reason}", cartridge.title()),
                    Err(error) if error.kind == Kind::Unavailable => error.message,
                    Err(error) => return Err(error),
                };
                debug!(cartridge = %cartridge.title(), "refused the cartridge");
                if !search.refusals.contains(&reason) {
                    search.refusals.push(reason.clone());
                }
                new_refusals.push(reason);
            }
            let waited = search.first_request.map(|since| since.elapsed());
            if !monitor.is_attended() && (waited.unwrap_or_default() >= load_wait || requests >= MOST_REQUESTS) {
                return Err(self.not_loaded(wanted, &search.refusals, waited.is_some()));
            }
            if self.settings.changer.is_none() {
                self.put_away(monitor)?;
            }
            if search.first_request.is_none() || !new_refusals.is_empty() {
                search.first_request.get_or_insert_with(Instant::now);
                requests += 1;
                let has_hook_run = self.request(wanted, &new_refusals, load_wait.max(POLL), monitor)?;
                if has_hook_run {
                    continue;
                }
            }
            match monitor.answer(POLL) {
                Some(Answer::Gone) => return Err(gone(wanted)),
                Some(Answer::Loaded) => search = Search::default(),
                None if (wanted.is_written_off)() => return Err(gone(wanted).kind(Kind::Unavailable)),
                None => monitor.check()?,
            }
        }
    }

    fn place(&self) -> String {
        match &self.settings.changer {
            Some(changer) => format!("the library {}", changer.display()),
            None => self.settings.drive.display().to_string(),
        }
    }

    /// Asks for the cartridge. Returns whether a hook has run, which may have loaded it already.
    fn request(&self, wanted: &Wanted, refusals: &[String], limit: Duration, monitor: &dyn Monitor) -> Result<bool> {
        for refusal in refusals {
            monitor.notice(refusal);
        }
        debug!(pool = self.name, label = wanted.label, "asking for a cartridge");
        let message = format!("Load {} into {}", wanted.description, self.place());
        monitor.request(&message);
        let Some(command) = &self.settings.load_command else { return Ok(false) };
        let facts = [
            ("MESSAGE", message),
            ("LABEL", wanted.label.unwrap_or_default().to_owned()),
            ("PURPOSE", if wanted.for_writing { "write" } else { "read" }.to_owned()),
            ("POOL", self.name.to_owned()),
            ("DRIVE", self.settings.drive.to_string_lossy().into_owned()),
        ];
        let folder = durable::parent(&self.config.path);
        let hook = Hook { name: "load_command", command, folder, facts: &facts, limit };
        match hook.run(monitor) {
            Ok(status) if status.code() == Some(GONE) => return Err(gone(wanted)),
            Ok(status) if !status.success() => monitor.notice(&format!("load_command ended with {status}")),
            Ok(_) => {}
            Err(error) if error.kind == Kind::Cancelled => return Err(error),
            Err(error) => monitor.notice(&error.message),
        }
        Ok(true)
    }

    fn not_loaded(&self, wanted: &Wanted, refusals: &[String], has_waited: bool) -> Error {
        let waited = if has_waited {
            format!(" in spite of asking (load_wait is {})", words::duration(self.settings.load_wait))
        } else {
            String::new()
        };
        let seen = match refusals {
            [] if self.settings.changer.is_none() => ": there is no tape in it".to_owned(),
            [] => String::new(),
            _ => format!(": {}", refusals.join("; ")),
        };
        Error::unavailable(format!("{} is not in {}{waited}{seen}", wanted.description, self.place())).hint(
            "Load it and run this again. At a terminal lastset asks and waits; unattended, set load_command or \
             load_wait.",
        )
    }
}

fn gone(wanted: &Wanted) -> Error {
    Error::unavailable(format!("the operator says that {} is not to be had", wanted.description))
        .kind(Kind::Gone)
        .hint("Run this again when there is one.")
}
