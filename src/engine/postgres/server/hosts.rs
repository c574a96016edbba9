//! Finds the primary among the hosts of a url.
//!
//! Every host is asked, because the first that takes writes may be an old primary that has come back after a failover.

use std::cmp::Ordering;

use chrono::TimeDelta;
use tracing::debug;

use super::conninfo::endpoints;
use super::session::Server;
use crate::error::{Error, Result};
use crate::model::words;

pub struct Hosts {
    pub primary: Server,
    pub standbys: Vec<Server>,
    /// An error for each host that gave no answer.
    pub absent: Vec<Error>,
    pub warnings: Vec<String>,
    /// How many hosts the url names.
    pub count: usize,
}

pub struct Answers {
    pub servers: Vec<Server>,
    /// An error for each host that gave no answer.
    pub absent: Vec<Error>,
}

/// Connects to all hosts at once, so that dead ones cost one timeout between them.
pub fn ask_all(url: &str, timeout: TimeDelta) -> Result<Answers> {
    let endpoints = endpoints(url)?;
    let mut answers = Answers { servers: Vec::new(), absent: Vec::new() };
    std::thread::scope(|scope| {
        let mut attempts = Vec::new();
        for endpoint in &endpoints {
            attempts.push(scope.spawn(move || Server::open(endpoint, timeout)));
        }
        for attempt in attempts {
            match attempt.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
                Ok(server) => answers.servers.push(server),
                Err(error) => answers.absent.push(error),
            }
        }
    });
    Ok(answers)
}

/// Joins the messages of several errors into the first of them. None if there are none.
pub fn joined(errors: &[Error]) -> Option<Error> {
    let message = Vec::from_iter(errors.iter().map(|error| error.message.as_str())).join("; ");
    Some(Error { message, ..errors.first()?.clone() })
}

impl Hosts {
    pub fn find(url: &str, timeout: TimeDelta) -> Result<Self> {
        Self::among(ask_all(url, timeout)?)
    }

    pub fn among(Answers { servers, absent }: Answers) -> Result<Self> {
        let count = servers.len() + absent.len();
        let (mut standbys, primaries): (Vec<_>, Vec<_>) = servers.into_iter().partition(|server| server.is_standby);
        let mut warnings = Vec::new();
        let mut chosen: Option<Server> = None;
        for server in primaries {
            chosen = Some(match chosen {
                Some(other) => newer_primary(other, server, &mut warnings)?,
                None => server,
            });
        }
        let Some(primary) = chosen else { return Err(no_primary(&standbys, &absent)) };
        for foreign in standbys.extract_if(.., |standby| standby.system != primary.system) {
            warnings.push(format!("the server at {} is of another cluster; take it out of the url", foreign.address()));
        }
        debug!(primary = %primary.address(), standbys = standbys.len(), absent = absent.len(), "found the primary");
        Ok(Self { primary, standbys, absent, warnings, count })
    }
}

/// Of two servers that both take writes, chooses the one on the later timeline.
fn newer_primary(one: Server, other: Server, warnings: &mut Vec<String>) -> Result<Server> {
    let both = format!("the servers at {} and at {}", one.address(), other.address());
    if one.system != other.system {
        return Err(Error::failed(format!("{both} are of different clusters"))
            .hint("The hosts of a url have to be one primary and its standbys. Correct the url."));
    }
    // A url may name one server twice, such as by a virtual address.
    if one.started()? == other.started()? {
        return Ok(one);
    }
    let (newer, older) = match one.timeline()?.cmp(&other.timeline()?) {
        Ordering::Greater => (one, other),
        Ordering::Less => (other, one),
        Ordering::Equal => {
            return Err(Error::failed(format!("{both} both take writes on the same timeline"))
                .hint("Stop the one that is not in service, and run it again."));
        }
    };
    warnings.push(format!(
        "{both} both take writes. The one at {} is on an older timeline, and what it commits is in no backup",
        older.address()
    ));
    Ok(newer)
}

fn no_primary(standbys: &[Server], absent: &[Error]) -> Error {
    let unreachable = joined(absent);
    if standbys.is_empty() {
        return unreachable.unwrap_or_else(|| Error::usage("the PostgreSQL url names no host"));
    }
    let addresses = words::list(&Vec::from_iter(standbys.iter().map(|standby| format!("at {}", standby.address()))));
    let others = unreachable.map(|error| format!("; {error}")).unwrap_or_default();
    Error::failed(format!(
        "PostgreSQL cannot be backed up: the server {addresses} is a standby, or is still recovering{others}"
    ))
    .hint("Name the primary in the url too, as in \"host=db1,db2\". To read fulls from a standby, set standby_url.")
}
