//! The physical replication slot that keeps a server's WAL until a roll has collected it.
//!
//! Slots are not replicated, so each standby of the url gets one too: after a failover the new primary must have the
//! WAL since the last roll. A slot does not record its owner. But lastset always leaves its slot at the very start of a
//! segment, where no record begins, so a slot at such a position was moved by an installation of lastset.

use tracing::debug;

use super::Postgres;
use super::server::connection::column;
use super::server::hosts::{self, Answers};
use super::server::session::Server;
use super::wal::store::{SlotRecord, WalStore};
use super::wal::timeline::Timeline;
use crate::error::{Error, Result};
use crate::model::{Generation, Lsn, words};

/// A roll warns if the slot holds more WAL than this, unless `log_warn_size` says otherwise.
const USUAL_WARNING_SIZE: u64 = 4 << 30;
/// How far a primary has written, or a standby has replayed.
const POSITION: &str = "CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END";

pub struct Warnings {
    /// `status` shows these until a roll finds them gone.
    pub concerns: Vec<String>,
    /// Only the present run shows these.
    pub remarks: Vec<String>,
}

/// The coming loss of the primary's slot, through a release or a restore.
pub struct SlotLoss {
    store: WalStore,
    name: String,
    system: u64,
}

impl SlotLoss {
    /// Records the loss, so that the next roll does not warn of a missing slot.
    pub fn record(&self) -> Result<()> {
        self.store.save_slot_record(&SlotRecord { name: self.name.clone(), system: self.system, is_held: false })
    }
}

struct Slot {
    /// Where the WAL that the slot keeps begins. None once the server has invalidated the slot.
    restart: Option<Lsn>,
    held_bytes: u64,
}

fn find(server: &Server, name: &str) -> Result<Option<Slot>> {
    let sql = format!(
        "SELECT CASE WHEN wal_status != 'lost' THEN restart_lsn::text END, \
         coalesce({POSITION} - restart_lsn, 0)::int8
         FROM pg_replication_slots WHERE slot_name = $1"
    );
    let rows = server.query(&sql, &[name])?;
    let Some(row) = rows.first() else { return Ok(None) };
    let restart = column::<Option<String>>(row, 0)?.and_then(|text| text.parse().ok());
    Ok(Some(Slot { restart, held_bytes: column::<i64>(row, 1)?.max(0).unsigned_abs() }))
}

/// Where the WAL that the slot keeps begins. None if there is no such slot, or it keeps none.
pub fn restart(server: &Server, name: &str) -> Result<Option<Lsn>> {
    Ok(find(server, name)?.and_then(|slot| slot.restart))
}

/// Creates the slot, and returns where the WAL that it reserves begins.
fn create(server: &Server, name: &str) -> Result<Lsn> {
    debug!(slot = name, server = %server.address(), "creating the slot");
    server.lsn("SELECT lsn::text FROM pg_create_physical_replication_slot($1::name, true)", &[name])
}

fn remove(server: &Server, name: &str) -> Result<()> {
    debug!(slot = name, server = %server.address(), "dropping the slot");
    server.query("SELECT pg_drop_replication_slot($1::name)::text", &[name]).map(drop)
}

/// Lets the server remove the WAL before `to`. A standby keeps what it has not replayed yet.
pub fn advance(server: &Server, name: &str, to: Lsn) -> Result<()> {
    debug!(slot = name, server = %server.address(), %to, "advancing the slot");
    let sql = format!(
        "SELECT pg_replication_slot_advance(slot_name, goal)::text FROM pg_replication_slots, \
         least($2::pg_lsn, {POSITION}) goal
         WHERE slot_name = $1 AND restart_lsn < goal"
    );
    server.query(&sql, &[name, &to.to_string()]).map(drop)
}

/// Makes sure that a standby has the slot, and replaces a slot that the server has invalidated.
pub fn keep_on_standby(standby: &Server, name: &str) -> Result<()> {
    match find(standby, name)? {
        Some(Slot { restart: Some(_), .. }) => return Ok(()),
        Some(_) => remove(standby, name)?,
        None => {}
    }
    create(standby, name).map(drop)
}

fn is_left_by_lastset(restart: Lsn, server: &Server) -> bool {
    restart.0.is_multiple_of(server.segment_size())
}

impl Postgres<'_> {
    /// Makes sure that the primary has the slot, and returns where the WAL that it keeps begins.
    pub(super) fn keep_slot(
        &self,
        name: &str,
        primary: &Server,
        timeline: &Timeline,
        known: Option<&Generation>,
        warnings: &mut Warnings,
    ) -> Result<Lsn> {
        let cursor = self.cursor_for(primary.system, known);
        let record = self.store.slot_record().filter(|record| record.system == primary.system);
        let is_expected = match &record {
            Some(record) => record.name == name && record.is_held,
            // Version 0.1.0 kept no record.
            None => cursor.is_some(),
        };
        if let Some(former) = record.as_ref().map(|record| &record.name).filter(|former| *former != name)
            && find(primary, former)?.is_some()
        {
            warnings.concerns.push(format!(
                "the source's former slot {former} still keeps WAL. If nothing else uses it: \
                 SELECT pg_drop_replication_slot('{former}')"
            ));
        }
        let restart = match find(primary, name)? {
            Some(Slot { restart: Some(restart), held_bytes }) => {
                if held_bytes > self.slot_warning.unwrap_or(USUAL_WARNING_SIZE) {
                    let held = words::size(held_bytes);
                    warnings.remarks.push(format!(
                        "the slot {name} was holding {held} of WAL on the server; roll or back up more often"
                    ));
                }
                let next = cursor.as_ref().and_then(|cursor| cursor.next_on(timeline));
                if next.is_some_and(|next| restart.0 / timeline.segment_size > next) {
                    warnings.concerns.push(moved_slot_warning(name, restart, primary));
                } else if cursor.is_none() && record.is_none() {
                    warnings.remarks.push(format!(
                        "the slot {name} was there already, and is taken over. If anything else uses it, set another \
                         `slot`"
                    ));
                }
                restart
            }
            Some(_) => {
                warnings.concerns.push(format!(
                    "the server has invalidated the slot {name} (see max_slot_wal_keep_size), so it is made anew"
                ));
                remove(primary, name)?;
                create(primary, name)?
            }
            None => {
                if is_expected {
                    warnings.concerns.push(format!(
                        "the slot {name} was gone from the server at {}, and is made anew. A failover does that, and \
                         so does Patroni unless the slot is among its permanent ones; see docs/engines/failover.md",
                        primary.address()
                    ));
                }
                create(primary, name)?
            }
        };
        let current = SlotRecord { name: name.to_owned(), system: primary.system, is_held: true };
        if record.as_ref() != Some(&current) {
            self.store.save_slot_record(&current)?;
        }
        Ok(restart)
    }

    /// Fails if the source has no history and another installation's rolls have moved its slot.
    pub(super) fn check_slot_is_free(&self) -> Result<()> {
        let Some(name) = &self.settings.slot else { return Ok(()) };
        if self.store.slot_record().is_some() || self.store.cursor().is_some() {
            return Ok(());
        }
        let primary = self.hosts()?.primary;
        if !restart(&primary, name)?.is_some_and(|restart| is_left_by_lastset(restart, &primary)) {
            return Ok(());
        }
        let source = &self.source;
        Err(Error::failed(format!("the slot {name} belongs to another installation of lastset, which would lose WAL"))
            .hint(format!(
                "Give this source its own in the config, such as slot = \"{name}_2\". If this installation takes the \
                 other's place: lastset media scan. If that one and its backups are gone: lastset release {source}"
            )))
    }

    /// Prepares the record of the slot's loss. None if the source uses no slot.
    pub(super) fn slot_loss(&self, system: u64) -> Option<SlotLoss> {
        Some(SlotLoss { store: self.store.clone(), name: self.settings.slot.clone()?, system })
    }

    /// Drops the slot on every host of the url, whatever its role is by now. Returns a phrase for what was dropped.
    pub(super) fn drop_slots(&self) -> Result<Option<String>> {
        let Some(name) = &self.settings.slot else { return Ok(None) };
        let Answers { servers, absent: mut failures } =
            hosts::ask_all(&self.settings.url, self.settings.query_timeout)?;
        let mut count = 0;
        for server in &servers {
            if find(server, name)?.is_some() {
                match remove(server, name) {
                    Ok(()) => count += 1,
                    Err(error) => failures.push(error.within(server.address())),
                }
            }
            // A standby's slot may be released alone, while the primary is still backed up.
            if !server.is_standby
                && self.store.slot_record().is_some()
                && let Some(loss) = self.slot_loss(server.system)
            {
                loss.record()?;
            }
        }
        if failures.is_empty() {
            self.store.save_concerns(&[])?;
        }
        let dropped = match count {
            0 => None,
            1 => Some(format!("the slot {name}")),
            _ => Some(format!("the slot {name} on {count} servers")),
        };
        match (hosts::joined(&failures), dropped) {
            (None, dropped) => Ok(dropped),
            (Some(error), None) => Err(error),
            (Some(error), Some(dropped)) => {
                Err(error.within(format!("{dropped} is dropped, but may be left on another")))
            }
        }
    }
}

/// The warning for a slot that has moved past WAL which no roll has collected.
fn moved_slot_warning(name: &str, restart: Lsn, primary: &Server) -> String {
    if is_left_by_lastset(restart, primary) {
        format!(
            "another installation of lastset has advanced the slot {name}, unless the state folder was put back. Each \
             needs its own `slot` in the config, or they lose WAL to one another"
        )
    } else {
        format!(
            "the slot {name} has been advanced or made anew by something else, and kept no WAL from before {restart}"
        )
    }
}
