//! One session with a running server: its settings and positions, the checks on its set-up, and backup mode.

use std::collections::BTreeMap;
use std::path::Path;

use chrono::TimeDelta;
use tokio_postgres::Row;
use tokio_postgres::types::FromSqlOwned;
use tracing::{debug, debug_span};

use super::connection::{Connection, column, only_row};
use super::conninfo::{Address, Endpoint};
use crate::engine::postgres::file_names::{self, AUTO_CONF};
use crate::error::{Error, Result};
use crate::model::{Lsn, Monitor, Timestamp, words};

/// A checkpoint may take this many times as long as another query.
const CHECKPOINT_FACTOR: u32 = 60;

/// The functions that every backup calls.
const BACKUP_FUNCTIONS: [&str; 3] = ["pg_backup_start(text, boolean)", "pg_backup_stop(boolean)", "pg_switch_wal()"];
/// The functions that read files through the server.
const FILE_FUNCTIONS: [&str; 3] = [
    "pg_ls_dir(text, boolean, boolean)",
    "pg_stat_file(text, boolean)",
    "pg_read_binary_file(text, bigint, bigint, boolean)",
];

pub struct Server {
    pub connection: Connection,
    /// The cluster's system identifier.
    pub system: u64,
    /// Whether the server was in recovery when the session began.
    pub is_standby: bool,
    /// The settings that the role may see, in their base units.
    settings: BTreeMap<String, String>,
    /// The settings that come from the server's config files, other than the file that ALTER SYSTEM writes.
    pub configured: BTreeMap<String, String>,
}

/// What `pg_backup_stop` returns.
pub struct Stopped {
    pub end: Lsn,
    pub label: String,
    pub tablespace_map: String,
}

impl Server {
    pub fn open(endpoint: &Endpoint, timeout: TimeDelta) -> Result<Self> {
        let mut connection = Connection::open(endpoint, timeout)?;
        let mut settings = BTreeMap::new();
        let mut configured = BTreeMap::new();
        let sql = "SELECT name, setting, reset_val, sourcefile FROM pg_catalog.pg_settings WHERE setting IS NOT NULL";
        for row in connection.query(sql, &[])? {
            let name: String = column(&row, 0)?;
            if column::<Option<String>>(&row, 3)?.is_some_and(|file| !file.ends_with(AUTO_CONF)) {
                configured.insert(name.to_lowercase(), column::<Option<String>>(&row, 2)?.unwrap_or_default());
            }
            settings.insert(name, column(&row, 1)?);
        }
        connection.take_over()?;
        let mut server = Self { connection, system: 0, is_standby: false, settings, configured };
        let version = server.version();
        if !(15..=19).contains(&version) {
            return Err(Error::failed(format!(
                "this is PostgreSQL {version}, and lastset knows the files of 15 to 19"
            ))
            .hint("Use a lastset that knows it."));
        }
        server.system = server.value::<i64>("SELECT system_identifier FROM pg_control_system()", &[])? as u64;
        server.is_standby = server.is_in_recovery()?;
        Ok(server)
    }

    pub fn address(&self) -> &Address {
        &self.connection.address
    }

    pub fn is_in_recovery(&self) -> Result<bool> {
        self.value("SELECT pg_is_in_recovery()", &[])
    }

    /// When the server was started, to the microsecond.
    pub fn started(&self) -> Result<String> {
        self.value("SELECT extract(epoch FROM pg_postmaster_start_time())::text", &[])
    }

    /// The position of the server's last checkpoint record.
    pub fn checkpoint(&self) -> Result<Lsn> {
        self.lsn("SELECT checkpoint_lsn::text FROM pg_control_checkpoint()", &[])
    }

    pub fn query(&self, sql: &str, arguments: &[&str]) -> Result<Vec<Row>> {
        self.connection.query(sql, arguments)
    }

    pub fn value<T: FromSqlOwned>(&self, sql: &str, arguments: &[&str]) -> Result<T> {
        self.connection.value(sql, arguments)
    }

    pub fn setting(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str)
    }

    /// A numeric setting, or 0 if the role cannot see it.
    pub fn number(&self, name: &str) -> u64 {
        self.setting(name).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    /// The major version.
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
        let role = self.role()?;
        let mut fixes = Vec::new();
        let may_replicate = "SELECT rolsuper OR rolreplication FROM pg_roles WHERE rolname = current_user";
        if uses_slot && !self.value::<bool>(may_replicate, &[])? {
            fixes.push(format!("ALTER ROLE {role} REPLICATION;"));
        }
        if self.setting("config_file").is_none() {
            fixes.push(format!("GRANT pg_read_all_settings TO {role};"));
        }
        fixes.extend(self.missing_grants(&BACKUP_FUNCTIONS, &role)?);
        if is_remote {
            fixes.extend(self.missing_grants(&FILE_FUNCTIONS, &role)?);
        }
        refuse_for_privileges(&role, &fixes)
    }

    pub fn check_may_read_files(&self) -> Result<()> {
        let role = self.role()?;
        refuse_for_privileges(&role, &self.missing_grants(&FILE_FUNCTIONS, &role)?)
    }

    fn role(&self) -> Result<String> {
        self.value("SELECT quote_ident(current_user)", &[])
    }

    fn missing_grants(&self, functions: &[&str], role: &str) -> Result<Vec<String>> {
        let mut grants = Vec::new();
        for function in functions {
            if !self.value::<bool>("SELECT has_function_privilege($1, 'EXECUTE')", &[function])? {
                grants.push(format!("GRANT EXECUTE ON FUNCTION {function} TO {role};"));
            }
        }
        Ok(grants)
    }

    /// The present time by the server's clock, which also dates its commits.
    pub fn clock(&self) -> Result<Timestamp> {
        let micros = self.value("SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::int8", &[])?;
        Ok(Timestamp::from_timestamp_micros(micros).unwrap_or_default())
    }

    pub fn insert_position(&self) -> Result<Lsn> {
        self.lsn("SELECT pg_current_wal_insert_lsn()::text", &[])
    }

    pub fn timeline(&self) -> Result<u32> {
        let name: String = self.value("SELECT pg_walfile_name(pg_current_wal_insert_lsn())", &[])?;
        file_names::timeline_of(&name).ok_or_else(|| Error::failed(format!("PostgreSQL calls its WAL file `{name}`")))
    }

    /// Closes the current segment, if anything is in it. Returns the number of the last closed one.
    pub fn switch_wal(&self) -> Result<u64> {
        let end = self.lsn("SELECT pg_switch_wal()::text", &[])?;
        debug!(%end, "switched the WAL segment");
        Ok(end.0.saturating_sub(1) / self.segment_size())
    }

    /// Backup mode lasts until it is stopped or this session ends, however that happens.
    pub fn start_backup(&self, monitor: &dyn Monitor) -> Result<Lsn> {
        let _span = debug_span!("start_backup", server = %self.address()).entered();
        self.connection.set_tainted(true);
        let sql = "SELECT pg_backup_start('lastset', true)::text";
        let rows = self.connection.slow_query(sql, &[], CHECKPOINT_FACTOR, monitor)?;
        column::<String>(only_row(&rows)?, 0)?.parse().map_err(Error::failed)
    }

    pub fn stop_backup(&self) -> Result<Stopped> {
        let _span = debug_span!("stop_backup", server = %self.address()).entered();
        let rows =
            self.query("SELECT lsn::text, labelfile, coalesce(spcmapfile, '') FROM pg_backup_stop(false)", &[])?;
        self.connection.set_tainted(false);
        let row = only_row(&rows)?;
        Ok(Stopped {
            end: column::<String>(row, 0)?.parse().map_err(Error::failed)?,
            label: column(row, 1)?,
            tablespace_map: column(row, 2)?,
        })
    }

    /// The location of each tablespace, by OID.
    pub fn tablespaces(&self) -> Result<BTreeMap<String, String>> {
        let rows = self.query("SELECT oid::text, pg_tablespace_location(oid) FROM pg_tablespace", &[])?;
        rows.iter().map(|row| Ok((column(row, 0)?, column(row, 1)?))).collect()
    }

    /// The locations of the tablespaces that lie inside the data directory, relative to it.
    pub fn inner_locations(&self) -> Result<Vec<String>> {
        let root = self.setting("data_directory").unwrap_or_default();
        let inner = |location: &String| Some(Path::new(location).strip_prefix(root).ok()?.to_str()?.to_owned());
        Ok(self.tablespaces()?.values().filter_map(inner).collect())
    }

    pub fn database_name(&self, oid: u32) -> Option<String> {
        self.value("SELECT datname::text FROM pg_database WHERE oid::text = $1", &[&oid.to_string()]).ok()
    }

    pub fn lsn(&self, sql: &str, arguments: &[&str]) -> Result<Lsn> {
        self.value::<String>(sql, arguments)?.parse().map_err(Error::failed)
    }
}

fn refuse(problem: &str, fix: &str) -> Result<()> {
    Err(Error::failed(format!("PostgreSQL cannot be backed up: {problem}")).hint(fix))
}

fn refuse_for_privileges(role: &str, fixes: &[String]) -> Result<()> {
    if fixes.is_empty() {
        return Ok(());
    }
    let problem = format!("the role {role} lacks {}", words::count(fixes.len(), "privilege", "privileges"));
    refuse(&problem, &format!("As a superuser, in the database of the url: {}", fixes.join(" ")))
}
