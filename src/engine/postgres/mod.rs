//! The PostgreSQL engine: online base backups, with WAL segments as generations.
//!
//! A physical slot keeps the server's WAL until a roll has copied and checked it, so the server needs no change to
//! its config. In lastset's terms, the system identifier is the signature, the timeline is the branch, and a segment's
//! number is the generation's number.

mod backup;
mod cluster;
mod fields;
mod file_names;
mod follow;
mod restore;
mod server;
mod slot;
mod wal;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

pub use restore::drill::stop;
pub use server::conninfo::has_password;

use super::{
    Backup, DatabaseEngine, Delivered, DrillChecks, ExpectedRecovery, ExternalReplay, FollowedEngine, LiveLogs,
    LogFile, LogHistory, Primary, Recoverer, Recovery, ServerAnswers, ServerEngine, StartedServer, TableFilter,
    TruncationBan, Uncollected,
};
use crate::config::{PostgresSettings, Source};
use crate::error::{Code, Error, IoContext, Result};
use crate::lock::FollowLocks;
use crate::model::{Base, Generation, Lsn, Monitor, StreamName, Timestamp, words};
use crate::sys::durable;
use backup::session::Session;
use cluster::access;
use restore::{drill, install, mount, service};
use server::hosts::Hosts;
use server::session::Server;
use server::{conninfo, hosts};
use wal::scanner::LARGEST_SEGMENT;
use wal::{store, timeline};

/// A cluster is backed up and restored as a whole, under this name.
const CLUSTER: &str = "cluster";
/// How a server that was put back from a copy gets a timeline of its own.
pub const NEW_TIMELINE: &str = "stop it, create the empty file standby.signal in its data directory, start it, run \
                                `pg_ctl promote`, and take a full.";
/// How long a plan or a restore waits for a server that it can do without.
const SHORT_WAIT: TimeDelta = TimeDelta::seconds(5);

pub struct Postgres<'a> {
    source: String,
    settings: PostgresSettings,
    /// The size of retained WAL above which a roll warns.
    slot_warning: Option<u64>,
    store: store::WalStore,
    /// Segments that were still open when a restore displaced them. They are no generations, because the displaced
    /// cluster may be put back and write on.
    tails: store::WalStore,
    /// Has the segments that a follower is receiving, or has received.
    stream_folder: PathBuf,
    log_history: &'a dyn LogHistory,
}

/// What a base records beside its files.
#[derive(Serialize, Deserialize)]
struct Detail {
    version: u32,
    /// The position at which the base becomes consistent.
    end: Lsn,
    /// The user and group ids of the data directory.
    owner: Option<(u32, u32)>,
    settings: BTreeMap<String, String>,
    /// The role that a drill connects as.
    superuser: Option<String>,
    /// The target of `pg_wal`, if the backup saw that it is a link.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    wal_link: Option<String>,
    /// The path of the main config file, if it was outside the data directory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    config_file: Option<String>,
}

impl Detail {
    fn of(base: &Base) -> Result<Self> {
        Self::deserialize(&base.detail).map_err(|cause| {
            Error::failed(format!("the record of the cluster's base makes no sense: {cause}"))
                .hint("Restore from another set, with --without LABEL.")
                .caused_by(cause)
        })
    }
}

/// What `init` learns of a server.
pub struct Probe {
    /// The data directory, if it is on this machine and can be read.
    pub data_dir: Option<PathBuf>,
    /// The name of the database that the url connects to.
    pub name: Option<String>,
    pub warnings: Vec<String>,
}

pub fn probe(url: &str) -> Result<Probe> {
    let Hosts { primary: server, mut warnings, absent, .. } = Hosts::find(url, PostgresSettings::USUAL_TIMEOUT)?;
    warnings.extend(absent.into_iter().map(|error| error.message));
    warnings.extend(server.checksum_warning());
    let data_dir =
        server.setting("data_directory").map(PathBuf::from).filter(|root| access::is_data_dir_of(root, &server));
    server.check(data_dir.is_none(), true)?;
    let name = server.value::<String>("SELECT current_database()::text", &[]).ok();
    Ok(Probe { data_dir, name, warnings })
}

impl<'a> Postgres<'a> {
    pub fn new(source: &Source, settings: &PostgresSettings, state: &Path, log_history: &'a dyn LogHistory) -> Self {
        let store = store::WalStore {
            logs: state.join("logs").join(&source.name),
            state: state.join("postgres").join(&source.name),
        };
        let tails = store::WalStore { logs: store.state.join("tails"), state: store.state.clone() };
        Self {
            source: source.name.clone(),
            settings: settings.clone(),
            slot_warning: source.log_warn_size,
            store,
            tails,
            stream_folder: FollowLocks::new(state, &source.name).folder().to_owned(),
            log_history,
        }
    }

    fn hosts(&self) -> Result<Hosts> {
        Hosts::find(&self.settings.url, self.settings.query_timeout)
    }

    fn describe_primary(&self, server: &Server) -> Result<Primary> {
        Ok(Primary {
            address: server.address().to_string(),
            stream: StreamName { signature: server.system.to_string(), branch: server.timeline()? },
            position: server.insert_position()?,
            is_local: self.settings.data_dir.as_deref().is_some_and(|root| access::is_data_dir_of(root, server)),
        })
    }

    /// Finds the `pg_ctl` of the base's major version.
    fn pg_ctl(&self, base: &Base) -> Result<PathBuf> {
        mount::pg_ctl(self.settings.bin_dir.as_deref(), Detail::of(base)?.version)
    }

    /// Whether the process that runs `archive_command` works in a data directory that is not the source's.
    pub fn is_called_by_a_copy(&self) -> bool {
        let working_dir = durable::resolve(Path::new("."));
        let Some(data_dir) = &self.settings.data_dir else { return false };
        working_dir.join("PG_VERSION").exists() && durable::resolve(data_dir) != working_dir
    }
}

impl DatabaseEngine for Postgres<'_> {
    fn databases(&self) -> Vec<String> {
        vec![CLUSTER.to_owned()]
    }

    fn keeps_logs(&self) -> bool {
        true
    }

    fn holds_up_writers(&self) -> bool {
        false
    }

    fn production_paths(&self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        if let Some(data_dir) = &self.settings.data_dir {
            paths.extend(self.tablespace_locations(data_dir));
            paths.push(data_dir.clone());
            paths.push(data_dir.join("pg_wal"));
        }
        paths.extend(self.settings.tablespaces.iter().cloned());
        paths
    }

    fn server(&self) -> Option<&dyn ServerEngine> {
        Some(self)
    }

    fn followed(&self) -> Option<&dyn FollowedEngine> {
        Some(self)
    }

    fn live_logs(&self) -> Result<LiveLogs> {
        self.store.list()
    }

    fn check_log(&self, path: &Path, expected: &Generation) -> Result<()> {
        let size = path.metadata().or_cannot("read", path)?.len();
        let bytes = if size <= LARGEST_SEGMENT { std::fs::read(path).or_cannot("read", path)? } else { Vec::new() };
        timeline::identify(&path.display().to_string(), &bytes, &expected.stream, expected.number)?;
        // The segment's records were checked when it was collected, so the digest is enough.
        if expected.digest == blake3::hash(&bytes).into() {
            return Ok(());
        }
        Err(Error::damaged(format!("{} is damaged: its contents do not match its digest", path.display()))
            .code(Code::ReadVerifyFailure))
    }

    fn prepare<'a>(
        &'a self,
        _bases: &[String],
        known: Option<&Generation>,
        monitor: &'a dyn Monitor,
    ) -> Result<Box<dyn Backup + 'a>> {
        Ok(Box::new(Session::begin(self, known, monitor)?))
    }

    fn needs(&self, _log: &LogFile) -> bool {
        false
    }

    fn truncation_ban(&self) -> Option<TruncationBan> {
        None
    }

    fn truncate(&self, log: &LogFile) -> Result<()> {
        self.store.remove(&log.path)
    }

    fn set_aside(&self, path: &Path) -> Result<PathBuf> {
        let aside = super::logs::set_aside(path)?;
        self.store.remove(path)?;
        Ok(aside)
    }
}

impl Recoverer for Postgres<'_> {
    fn destination(&self, _base: &Base, into: Option<&Path>) -> Result<PathBuf> {
        into.or(self.settings.data_dir.as_deref()).map(durable::resolve).ok_or_else(|| {
            Error::failed(format!(
                "source `{}` has no data_dir on this machine, so it cannot be restored in place",
                self.source
            ))
            .hint("Restore with --into DIR.")
        })
    }

    fn is_occupied(&self, _base: &Base, destination: &Path) -> Result<bool> {
        install::is_occupied(destination)
    }

    fn replay(
        &self,
        base: &Base,
        staged: &Path,
        recovery: &Recovery,
        monitor: &dyn Monitor,
    ) -> Result<ExpectedRecovery> {
        self.prepare_recovery(base, staged, recovery, monitor)
    }

    fn deliver(&self, base: &Base, staged: &Path, destination: &Path) -> Result<Box<dyn Delivered>> {
        let slot_loss = base.stream.signature.parse().ok().and_then(|system| self.slot_loss(system));
        Ok(Box::new(install::deliver(&Detail::of(base)?, staged, destination, slot_loss)?))
    }

    fn differs(&self, _base: &Base, _displaced: &Path, _monitor: &dyn Monitor) -> Option<bool> {
        None
    }

    fn check_copy(
        &self,
        base: &Base,
        copy: &Path,
        expected_recovery: &ExpectedRecovery,
        monitor: &dyn Monitor,
    ) -> Result<DrillChecks> {
        drill::run(&self.pg_ctl(base)?, &Detail::of(base)?, copy, expected_recovery, monitor)
    }

    fn external_replay(&self) -> Option<&dyn ExternalReplay> {
        None
    }

    fn table_filter(&self) -> Option<&dyn TableFilter> {
        None
    }
}

impl ServerEngine for Postgres<'_> {
    fn check_is_unclaimed(&self) -> Result<()> {
        self.check_slot_is_free()
    }

    fn concerns(&self) -> Vec<String> {
        self.store.concerns()
    }

    fn release(&self) -> Result<Option<String>> {
        self.drop_slots()
    }

    fn ask_servers(&self) -> ServerAnswers {
        let Ok(answers) = hosts::ask_all(&self.settings.url, self.settings.query_timeout.min(SHORT_WAIT)) else {
            return ServerAnswers::default();
        };
        let silent = answers.absent.clone();
        let primary = Hosts::among(answers).and_then(|hosts| self.describe_primary(&hosts.primary));
        ServerAnswers { primary: primary.ok(), silent }
    }

    fn can_fail_over(&self) -> bool {
        conninfo::endpoints(&self.settings.url).is_ok_and(|endpoints| endpoints.len() > 1)
    }

    fn hosts_missed_since(&self) -> Option<Timestamp> {
        self.store.hosts_missed_since()
    }

    fn uncollected_logs(&self, known: &Generation) -> Result<Uncollected> {
        self.uncollected(known)
    }

    fn keep_log(&self, log: &LogFile) -> Result<bool> {
        self.keep(log)
    }

    fn check_followable(&self, base: &Base) -> Result<()> {
        self.primary_for(base).map(drop)
    }

    fn check_mountable(&self, base: &Base) -> Result<()> {
        self.pg_ctl(base).map(drop)
    }

    fn mount(
        &self,
        base: &Base,
        destination: &Path,
        expected_recovery: &ExpectedRecovery,
        monitor: &dyn Monitor,
    ) -> Result<StartedServer> {
        mount::mount(&self.pg_ctl(base)?, destination, expected_recovery, monitor)
    }

    fn start_command(&self, base: &Base, destination: &Path, expected_recovery: &ExpectedRecovery) -> Option<String> {
        let pg_ctl = self.pg_ctl(base).ok();
        let starter = service::Starter::new(destination, expected_recovery.config_file.as_deref(), pg_ctl.as_deref())?;
        Some(starter.text(destination))
    }

    fn promote_command(&self, base: &Base, destination: &Path) -> Option<String> {
        let pg_ctl = self.pg_ctl(base).ok()?;
        Some(format!("{} promote -D {}", service::as_owner_text(&pg_ctl, destination), words::shell(destination)))
    }
}
