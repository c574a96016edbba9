//! Asks for a cartridge that is not within reach: a person at the terminal, or else a hook and a wait.

use std::time::{Duration, Instant};

use super::changer::Cartridge;
use super::library::TapePool;
use crate::error::{Error, Kind, Result};
use crate::hook::Hook;
use crate::model::{Answer, Monitor, words};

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
    /// Whether somebody has meanwhile marked it as not worth waiting for.
    pub is_written_off: &'a dyn Fn() -> bool,
}

/// What came of looking at one cartridge.
pub enum Examination<T> {
    Accepted(T),
    Refused(String),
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
        let patience = self.settings.load_wait.to_std().unwrap_or_default();
        let (mut tried, mut refusals) = (Vec::new(), Vec::<String>::new());
        let (mut first_asked, mut requests) = (None::<Instant>, 0);
        loop {
            let mut news = Vec::new();
            for cartridge in choose(self.cartridges()?) {
                let identity = (cartridge.barcode.clone(), cartridge.slot);
                if tried.contains(&identity) {
                    continue;
                }
                // With no changer a refused cartridge is ejected, so whatever is in the drive is new.
                tried.extend(self.settings.changer.as_ref().map(|_| identity));
                let reason = match examine(&cartridge) {
                    Ok(Examination::Accepted(value)) => {
                        monitor.end_request();
                        return Ok(value);
                    }
                    Ok(Examination::Refused(reason)) => format!("{} {reason}", cartridge.title()),
                    Err(error) if error.kind == Kind::Unavailable => error.message,
                    Err(error) => return Err(error),
                };
                refusals.extend((!refusals.contains(&reason)).then(|| reason.clone()));
                news.push(reason);
            }
            let waited = first_asked.map(|since| since.elapsed());
            if !monitor.is_attended() && (waited.unwrap_or_default() >= patience || requests >= MOST_REQUESTS) {
                return Err(self.not_loaded(wanted, &refusals, waited.is_some()));
            }
            if self.settings.changer.is_none() {
                self.put_away(monitor)?;
            }
            if first_asked.is_none() || !news.is_empty() {
                (first_asked, requests) = (first_asked.or(Some(Instant::now())), requests + 1);
                if self.request(wanted, &news, patience.max(POLL), monitor)? {
                    continue;
                }
            }
            match monitor.answer(POLL) {
                Some(Answer::Gone) => return Err(gone(wanted)),
                Some(Answer::Loaded) => (tried, refusals, first_asked) = (Vec::new(), Vec::new(), None),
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

    /// Returns whether a hook has run, which may have loaded it already.
    fn request(&self, wanted: &Wanted, refusals: &[String], limit: Duration, monitor: &dyn Monitor) -> Result<bool> {
        refusals.iter().for_each(|refusal| monitor.notice(refusal));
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
        let folder = crate::sys::durable::parent(&self.config.path);
        match (Hook { name: "load_command", command, folder, facts: &facts, limit }).run(monitor) {
            Ok(status) if status.code() == Some(GONE) => return Err(gone(wanted)),
            Ok(status) if !status.success() => monitor.notice(&format!("load_command ended with {status}")),
            Err(error) if error.kind != Kind::Cancelled => monitor.notice(&error.message),
            outcome => drop(outcome?),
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
        Error::unavailable(format!("{} is not in {}{waited}{seen}", wanted.description, self.place()))
            .hint("Load it and run this again. At a terminal lastset asks and waits; unattended, set load_command or load_wait.")
    }
}

fn gone(wanted: &Wanted) -> Error {
    Error::unavailable(format!("the operator says that {} is not to be had", wanted.description))
        .kind(Kind::Gone)
        .hint("Run this again when there is one.")
}
