//! One session with a running server: its facts, the checks on its set-up, the slot, and backup mode.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use postgres::types::{FromSqlOwned, ToSql};
use postgres::{Client, Row};

use super::connect::{connect, reason};
use crate::error::{Error, Result};
use crate::model::{Lsn, words};

const ALWAYS: [&str; 3] = ["pg_backup_start(text, boolean)", "pg_backup_stop(boolean)", "pg_switch_wal()"];
const FOR_REMOTE: [&str; 3] = [
    "pg_ls_dir(text, boolean, boolean)",
    "pg_stat_file(text, boolean)",
    "pg_read_binary_file(text, bigint, bigint, boolean)",
];

pub type Arguments<'a> = &'a [&'a (dyn ToSql + Sync)];

pub struct Server {
    client: Mutex<Client>,
    pub system: u64,
    /// Those that the role may see, in their base units.
    settings: BTreeMap<String, String>,
}

pub struct Slot {
    /// None once the server has given up on it.
    pub restart: Option<Lsn>,
    pub held_bytes: u64,
}

pub struct Stopped {
    pub end: Lsn,
    pub label: String,
    pub tablespace_map: String,
}

impl Server {
    pub fn connect(url: &str) -> Result<Self> {
        let mut server = Self { client: Mutex::new(connect(url)?), system: 0, settings: BTreeMap::new() };
        let sql = "SELECT name, setting FROM pg_catalog.pg_settings WHERE setting IS NOT NULL";
        server.settings =
            server.query(sql, &[])?.iter().map(|row| Ok((column(row, 0)?, column(row, 1)?))).collect::<Result<_>>()?;
        let version = server.version();
        if !(15..=19).contains(&version) {
            return Err(Error::failed(format!(
                "this is PostgreSQL {version}, and lastset knows the files of 15 to 19"
            ))
            .hint("Use a lastset that knows it."));
        }
        // A backup takes as long as it takes, and this session must outlive it.
        let sql = "SELECT pg_catalog.set_config(name, CASE name WHEN 'search_path' THEN 'pg_catalog' ELSE '0' END, false) FROM pg_catalog.pg_settings
                   WHERE name IN ('search_path', 'statement_timeout', 'idle_session_timeout', 'transaction_timeout')";
        server.query(sql, &[])?;
        server.system = server.value::<i64>("SELECT system_identifier FROM pg_control_system()", &[])? as u64;
        Ok(server)
    }

    pub fn query(&self, sql: &str, arguments: Arguments) -> Result<Vec<Row>> {
        self.client.lock().unwrap_or_else(PoisonError::into_inner).query(sql, arguments).map_err(|cause| {
            let hint = cause
                .as_db_error()
                .and_then(|error| error.hint())
                .unwrap_or("The server's log may say more. docs/postgres.md lists what lastset needs.");
            Error::failed(format!("PostgreSQL: {}", reason(&cause))).hint(hint)
        })
    }

    pub fn value<T: FromSqlOwned>(&self, sql: &str, arguments: Arguments) -> Result<T> {
        column(self.query(sql, arguments)?.first().ok_or_else(|| Error::failed("PostgreSQL gave no answer"))?, 0)
    }

    pub fn setting(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> u64 {
        self.setting(name).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    pub fn version(&self) -> u32 {
        (self.number("server_version_num") / 10_000) as u32
    }

    pub fn segment_size(&self) -> u64 {
        self.number("wal_segment_size").max(1 << 20)
    }

    pub fn has_checksums(&self) -> bool {
        self.setting("data_checksums") == Some("on")
    }

    pub fn checksum_warning(&self) -> Option<String> {
        let fix = "with the server stopped, `pg_checksums --enable -D DATA_DIR` turns them on";
        (!self.has_checksums()).then(|| format!("data checksums are off, so only page headers are checked; {fix}"))
    }

    /// Names the first thing in the server's set-up that would stop a backup, with its fix.
    pub fn check(&self, is_remote: bool, uses_slot: bool) -> Result<()> {
        let refuse = |problem: &str, fix: &str| {
            Err(Error::failed(format!("PostgreSQL cannot be backed up: {problem}")).hint(fix))
        };
        if self.value("SELECT pg_is_in_recovery()", &[])? {
            return refuse("it is a standby, or is still recovering", "Point the source at the primary.");
        }
        if self.setting("wal_level") == Some("minimal") {
            return refuse("wal_level is minimal", "ALTER SYSTEM SET wal_level = replica; and restart the server.");
        }
        if self.number("block_size") != 8192 || self.number("wal_block_size") != 8192 {
            return refuse("it was built with pages that are not 8 KiB", "Only standard builds are supported.");
        }
        if uses_slot && self.number("max_replication_slots") == 0 {
            return refuse(
                "max_replication_slots is 0",
                "Raise it and restart the server, or use `lastset archive-wal` with slot = false.",
            );
        }
        let role: String = self.value("SELECT quote_ident(current_user)", &[])?;
        let mut fixes = Vec::new();
        if uses_slot
            && !self
                .value::<bool>("SELECT rolsuper OR rolreplication FROM pg_roles WHERE rolname = current_user", &[])?
        {
            fixes.push(format!("ALTER ROLE {role} REPLICATION;"));
        }
        if self.setting("config_file").is_none() {
            fixes.push(format!("GRANT pg_read_all_settings TO {role};"));
        }
        for function in ALWAYS.iter().chain(FOR_REMOTE.iter().filter(|_| is_remote)) {
            if !self.value::<bool>("SELECT has_function_privilege($1::text, 'EXECUTE')", &[function])? {
                fixes.push(format!("GRANT EXECUTE ON FUNCTION {function} TO {role};"));
            }
        }
        if fixes.is_empty() {
            return Ok(());
        }
        let problem = format!("the role {role} lacks {}", words::count(fixes.len(), "privilege", "privileges"));
        refuse(&problem, &format!("As a superuser, in the database of the url: {}", fixes.join(" ")))
    }

    pub fn slot(&self, name: &str) -> Result<Option<Slot>> {
        let sql = "SELECT CASE WHEN wal_status != 'lost' THEN restart_lsn::text END, coalesce(pg_current_wal_lsn() - restart_lsn, 0)::int8
                   FROM pg_replication_slots WHERE slot_name = $1";
        let slot = |row: &Row| {
            let restart = column::<Option<String>>(row, 0)?.and_then(|text| text.parse().ok());
            Ok(Slot { restart, held_bytes: column::<i64>(row, 1)?.max(0).unsigned_abs() })
        };
        self.query(sql, &[&name])?.first().map(slot).transpose()
    }

    /// Returns where the WAL that it reserves begins.
    pub fn create_slot(&self, name: &str) -> Result<Lsn> {
        self.lsn("SELECT lsn::text FROM pg_create_physical_replication_slot($1, true)", &[&name])
    }

    pub fn drop_slot(&self, name: &str) -> Result<()> {
        self.query("SELECT pg_drop_replication_slot($1)::text", &[&name]).map(drop)
    }

    pub fn advance_slot(&self, name: &str, to: Lsn) -> Result<()> {
        let sql = "SELECT pg_replication_slot_advance(slot_name, $2::text::pg_lsn)::text FROM pg_replication_slots
                   WHERE slot_name = $1 AND restart_lsn < $2::text::pg_lsn";
        self.query(sql, &[&name, &to.to_string()]).map(drop)
    }

    pub fn timeline(&self) -> Result<u32> {
        let name: String = self.value("SELECT pg_walfile_name(pg_current_wal_insert_lsn())", &[])?;
        super::wal::timeline_of(&name).ok_or_else(|| Error::failed(format!("PostgreSQL calls its WAL file `{name}`")))
    }

    /// Closes the current segment, if anything is in it. Returns the number of the last closed one.
    pub fn switch_wal(&self) -> Result<u64> {
        Ok(self.lsn("SELECT pg_switch_wal()::text", &[])?.0.saturating_sub(1) / self.segment_size())
    }

    /// Backup mode lasts until it is stopped or this session ends, however that happens.
    pub fn start_backup(&self) -> Result<Lsn> {
        self.lsn("SELECT pg_backup_start('lastset', true)::text", &[])
    }

    pub fn stop_backup(&self) -> Result<Stopped> {
        let rows =
            self.query("SELECT lsn::text, labelfile, coalesce(spcmapfile, '') FROM pg_backup_stop(false)", &[])?;
        let row = rows.first().ok_or_else(|| Error::failed("pg_backup_stop gave no answer"))?;
        Ok(Stopped {
            end: column::<String>(row, 0)?.parse().map_err(Error::failed)?,
            label: column(row, 1)?,
            tablespace_map: column(row, 2)?,
        })
    }

    pub fn database_name(&self, oid: &str) -> Option<String> {
        self.value("SELECT datname::text FROM pg_database WHERE oid::text = $1", &[&oid]).ok()
    }

    fn lsn(&self, sql: &str, arguments: Arguments) -> Result<Lsn> {
        self.value::<String>(sql, arguments)?.parse().map_err(Error::failed)
    }
}

pub fn column<T: FromSqlOwned>(row: &Row, index: usize) -> Result<T> {
    row.try_get(index)
        .map_err(|cause| Error::failed(format!("PostgreSQL gave an unexpected answer: {}", reason(&cause))))
}
