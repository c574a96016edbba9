//! One connection to a server, which never waits for ever and leaves nothing behind.
//!
//! Backup mode belongs to the server's session, and a pooler gives that session to other clients between transactions.
//! So behind a pooler, lastset does everything in one transaction. That keeps the session ours, undoes our settings at
//! its end, and makes PgBouncer close the session if we vanish. For the same reason, no statement is prepared by name.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use chrono::TimeDelta;
use tokio::runtime::Runtime;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::types::{FromSqlOwned, ToSql, Type};
use tokio_postgres::{Client, Row};
use tokio_postgres_rustls::MakeRustlsConnect;
use tracing::{debug, debug_span, trace_span};

use super::conninfo::{APPLICATION_NAME, Address, Endpoint, reason};
use crate::error::{Error, Result};
use crate::model::{Monitor, Silent, words};

/// The pause between two heartbeats. They also keep a firewall or a pooler from taking the session for idle.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How often a wait checks whether it has been cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(100);
/// How long the server may take to close the connection.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// Fixes the search path and turns off the server's timeouts, since the session must outlive a backup of any length.
/// `$1` says whether the settings are for the transaction only.
const OUR_SETTINGS: &str = "
    SELECT pg_catalog.set_config(name, value, $1::pg_catalog.bool) FROM pg_catalog.pg_settings
    JOIN (VALUES ('search_path', 'pg_catalog'), ('statement_timeout', '0'), ('transaction_timeout', '0'),
                 ('idle_session_timeout', '0'), ('idle_in_transaction_session_timeout', '0')) ours (wanted, value)
    ON name OPERATOR(pg_catalog.=) wanted";

pub struct Connection {
    pub address: Address,
    /// None only while the connection is being closed.
    link: Option<Link>,
    /// How long the server may take to answer.
    limit: Duration,
    is_pooled: bool,
    /// Whether the session has a state that must not be passed on to a pooler's next client.
    is_tainted: AtomicBool,
}

/// The socket and the tasks that serve it.
struct Link {
    runtime: Runtime,
    session: Arc<Session>,
    socket: JoinHandle<()>,
    heartbeat: Option<JoinHandle<()>>,
}

struct Session {
    client: Mutex<Client>,
    /// Why the session can no longer be used. The first reason stays.
    loss: Arc<OnceLock<String>>,
}

fn timeout_reason(limit: Duration) -> String {
    format!("it gave no answer for {}", words::seconds(limit.as_secs_f64()))
}

impl Connection {
    /// `limit` is how long the server may take to answer.
    pub fn open(endpoint: &Endpoint, limit: TimeDelta) -> Result<Self> {
        let limit = limit.to_std().unwrap_or_default().max(HEARTBEAT);
        let address = endpoint.address.clone();
        let _span = debug_span!("connect", host = %address.host, port = address.port).entered();
        let link = Link::open(endpoint, limit)?;
        let mut connection =
            Self { address, link: Some(link), limit, is_pooled: false, is_tainted: AtomicBool::new(false) };
        // A pooler opens the server's sessions itself, so they do not begin with our application name.
        let sql = "SELECT reset_val FROM pg_catalog.pg_settings WHERE name OPERATOR(pg_catalog.=) 'application_name'";
        if connection.value::<String>(sql, &[])? != APPLICATION_NAME {
            connection.hold_pooled_session()?;
        }
        Ok(connection)
    }

    fn hold_pooled_session(&mut self) -> Result<()> {
        debug!("the server is behind a pooler, so the session is held in one transaction");
        // PgBouncer in statement mode objects only once the transaction has begun.
        if self.query("BEGIN ISOLATION LEVEL READ COMMITTED", &[]).is_err() || self.query("SELECT", &[]).is_err() {
            return Err(Error::failed(format!(
                "the pooler at {} allows no transaction, so it cannot hold a backup's session",
                self.address
            ))
            .hint("Point the source's url at the server itself."));
        }
        self.is_pooled = true;
        Ok(())
    }

    /// Gives the session lastset's own settings, and starts its heartbeat.
    pub fn take_over(&mut self) -> Result<()> {
        self.query(OUR_SETTINGS, &[&self.is_pooled.to_string()])?;
        if let Some(link) = &mut self.link {
            let heartbeat = Arc::clone(&link.session).run_heartbeat(self.limit, self.is_pooled);
            link.heartbeat = Some(link.runtime.spawn(heartbeat));
        }
        Ok(())
    }

    pub fn is_pooled(&self) -> bool {
        self.is_pooled
    }

    pub fn set_tainted(&self, is_tainted: bool) {
        self.is_tainted.store(is_tainted, Ordering::Relaxed);
    }

    fn link(&self) -> Result<&Link> {
        let link = self.link.as_ref().ok_or_else(|| self.lost("it is closed"))?;
        match link.session.loss.get() {
            Some(cause) => Err(self.lost(cause)),
            None => Ok(link),
        }
    }

    fn lost(&self, cause: &str) -> Error {
        Error::failed(format!("the session with PostgreSQL at {} is lost: {cause}", self.address))
            .hint("See the server's log, and run it again. If the server is only slow, raise query_timeout.")
    }

    /// Fails if the session is known to be lost. It sends nothing to the server.
    pub fn check_alive(&self) -> Result<()> {
        self.link().map(drop)
    }

    /// The arguments are text, which the query has to cast.
    pub fn query(&self, sql: &str, arguments: &[&str]) -> Result<Vec<Row>> {
        self.slow_query(sql, arguments, 1, &Silent)
    }

    pub fn value<T: FromSqlOwned>(&self, sql: &str, arguments: &[&str]) -> Result<T> {
        column(only_row(&self.query(sql, arguments)?)?, 0)
    }

    /// Runs a query that may take `factor` times as long as others.
    pub fn slow_query(&self, sql: &str, arguments: &[&str], factor: u32, monitor: &dyn Monitor) -> Result<Vec<Row>> {
        let link = self.link()?;
        let client = link.session.client.blocking_lock();
        // The session may have been lost during another thread's query.
        self.check_alive()?;
        let _span = trace_span!("query", host = %self.address.host, port = self.address.port, sql).entered();
        let typed: Vec<(&(dyn ToSql + Sync), Type)> = arguments.iter().map(|text| (text as _, Type::TEXT)).collect();
        let limit = self.limit.saturating_mul(factor);
        let cause = match self.wait(link, client.query_typed(sql, &typed), limit, monitor)? {
            Ok(rows) => return Ok(rows),
            Err(cause) => cause,
        };
        if cause.is_closed() {
            return Err(self.lost(link.session.loss.get_or_init(|| reason(&cause))).caused_by(cause));
        }
        if self.is_pooled {
            // The error has ended the transaction. If no new one can begin, the next query says so.
            let _span = trace_span!("query", sql = "ROLLBACK AND CHAIN", then = OUR_SETTINGS).entered();
            let renewal = async {
                client.batch_execute("ROLLBACK AND CHAIN").await?;
                client.query_typed(OUR_SETTINGS, &[(&"true", Type::TEXT)]).await
            };
            let _ = self.wait(link, renewal, self.limit, monitor);
        }
        let hint = cause.as_db_error().and_then(|error| error.hint());
        Err(Error::failed(format!("PostgreSQL: {}", reason(&cause)))
            .hint(hint.unwrap_or("The server's log may say more. docs/engines/postgres.md lists what lastset needs."))
            .caused_by(cause))
    }

    /// Waits for an answer. A timeout or a cancellation gives up the session, since every later query would queue
    /// behind the unanswered one.
    fn wait<T>(
        &self,
        link: &Link,
        answer: impl Future<Output = T>,
        limit: Duration,
        monitor: &dyn Monitor,
    ) -> Result<T> {
        let started = Instant::now();
        let mut answer = pin!(answer);
        loop {
            if let Ok(outcome) = link.runtime.block_on(async { timeout(CANCEL_POLL, &mut answer).await }) {
                return Ok(outcome);
            }
            if monitor.is_cancelled() {
                link.session.loss.get_or_init(|| "it was interrupted".to_owned());
                return Err(Error::cancelled());
            }
            if started.elapsed() > limit {
                return Err(self.lost(link.session.loss.get_or_init(|| timeout_reason(limit))));
            }
        }
    }
}

impl Link {
    fn open(endpoint: &Endpoint, limit: Duration) -> Result<Self> {
        let failure = |reason: String| {
            Error::failed(format!("cannot connect to PostgreSQL at {}: {reason}", endpoint.address)).hint(
                "Check that it runs, the source's url, and pg_hba.conf. A password comes from PGPASSWORD or ~/.pgpass \
                 (mode 0600).",
            )
        };
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.map_err(|cause| failure(cause.to_string()))?;
        // The client's own timeout is for each address of the host, and does not cover the login.
        let connecting =
            async { timeout(limit, endpoint.config.connect(MakeRustlsConnect::new(endpoint.tls.clone()))).await };
        let outcome = match runtime.block_on(connecting) {
            Ok(connected) => connected.map_err(|cause| failure(reason(&cause)).caused_by(cause)),
            Err(_) => Err(failure(timeout_reason(limit))),
        };
        let (client, socket) = match outcome {
            Ok(connected) => connected,
            Err(cause) => {
                runtime.shutdown_background();
                return Err(cause);
            }
        };
        let loss = Arc::new(OnceLock::new());
        let session = Arc::new(Session { client: Mutex::new(client), loss: Arc::clone(&loss) });
        let socket = runtime.spawn(async move {
            let cause = socket.await.err().map(|cause| reason(&cause));
            loss.get_or_init(|| cause.unwrap_or_else(|| "the server has closed it".to_owned()));
        });
        Ok(Self { runtime, session, socket, heartbeat: None })
    }

    /// Closes the connection in order, so that the server logs no error. It does not wait long for a silent server.
    fn close(self) {
        let Self { runtime, session, socket, heartbeat } = self;
        let is_lost = session.loss.get().is_some();
        if let Some(heartbeat) = heartbeat {
            heartbeat.abort();
        }
        drop(session);
        if !is_lost {
            let _ = runtime.block_on(async { timeout(CLOSE_TIMEOUT, socket).await });
        }
        runtime.shutdown_background();
    }
}

impl Session {
    async fn run_heartbeat(self: Arc<Self>, limit: Duration, is_pooled: bool) {
        while self.loss.get().is_none() {
            tokio::time::sleep(HEARTBEAT).await;
            let client = self.client.lock().await;
            let answer = if is_pooled {
                // Within a transaction, the last query keeps its snapshot until the next, which would hold up vacuum.
                timeout(limit, client.batch_execute("SELECT")).await
            } else {
                timeout(limit, client.check_connection()).await
            };
            let cause = match answer {
                Ok(Ok(())) => continue,
                Ok(Err(cause)) => reason(&cause),
                Err(_) => timeout_reason(limit),
            };
            self.loss.get_or_init(|| cause);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.is_pooled && !self.is_tainted.load(Ordering::Relaxed) {
            // If this fails, the pooler closes the session rather than use it again.
            let _ = self.query("ROLLBACK", &[]);
        }
        if let Some(link) = self.link.take() {
            link.close();
        }
    }
}

pub fn only_row(rows: &[Row]) -> Result<&Row> {
    rows.first().ok_or_else(|| Error::failed("PostgreSQL gave no answer"))
}

pub fn column<T: FromSqlOwned>(row: &Row, index: usize) -> Result<T> {
    row.try_get(index).map_err(|cause| {
        Error::failed(format!("PostgreSQL gave an unexpected answer: {}", reason(&cause))).caused_by(cause)
    })
}
