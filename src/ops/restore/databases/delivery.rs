//! Which base goes to which destination, and whether it may.

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::catalog::{Stored, StoredItem};
use crate::engine::{DatabaseEngine, ExpectedRecovery, Primary, RecoveryEnd, ServerAnswers};
use crate::error::{Error, Result};
use crate::model::Base;
use crate::ops::restore::context::RestoreContext;
use crate::ops::restore::staging::Staging;
use crate::ops::restore_record::env::Env;

/// A base and where it goes.
pub struct Delivery {
    pub item: StoredItem,
    pub base: Base,
    /// The folder in staging that holds the base.
    pub staged: PathBuf,
    pub destination: PathBuf,
    pub expected_recovery: ExpectedRecovery,
}

/// One delivery for each base among `items`.
pub fn deliveries(engine: &dyn DatabaseEngine, staging: &Staging, items: &[StoredItem]) -> Result<Vec<Delivery>> {
    let into = staging.env.options.into.as_deref();
    let mut deliveries: Vec<Delivery> = Vec::new();
    for item in items {
        let Stored::Base(base) = &item.what else { continue };
        let destination = engine.destination(base, into)?;
        if let Some(other) = deliveries.iter().find(|other| other.destination == destination) {
            let path = destination.display();
            let message = format!("both `{}` and `{}` would be restored to {path}", other.base.database, base.database);
            return Err(Error::failed(message).hint("Restore them one at a time, with --database and --into."));
        }
        deliveries.push(Delivery {
            item: item.clone(),
            base: base.clone(),
            staged: staging.base_folder(item.set, item.position),
            destination,
            expected_recovery: ExpectedRecovery::default(),
        });
    }
    Ok(deliveries)
}

pub fn check_destinations(
    engine: &dyn DatabaseEngine,
    context: &RestoreContext,
    deliveries: &[Delivery],
) -> Result<()> {
    let checks = context.destination_checks();
    let options = &context.staging.env.options;
    for relocation in &options.tablespace_map {
        checks.check_replaceable(&relocation.new)?;
    }
    for Delivery { destination, base, .. } in deliveries {
        checks.check_replaceable(destination)?;
        if let Some(server) = engine.server() {
            if options.mount {
                server.check_mountable(base)?;
            }
            if options.ending == RecoveryEnd::Standby {
                server.check_followable(base)?;
            }
        }
        checks.check_overwrite(destination, engine.is_occupied(base, destination)?)?;
    }
    Ok(())
}

/// A restore in place makes a primary. Returns a warning if the source has one elsewhere, or may have.
pub fn check_no_other_primary(
    engine: &dyn DatabaseEngine,
    env: &Env,
    deliveries: &[Delivery],
) -> Result<Option<String>> {
    let Some(server) = engine.server() else { return Ok(None) };
    let makes_primary = env.options.into.is_none() && env.options.ending != RecoveryEnd::Standby;
    if !makes_primary || env.is_swapping {
        return Ok(None);
    }
    let ServerAnswers { primary, silent } = server.ask_servers();
    let is_same_cluster = |primary: &Primary| {
        deliveries.iter().any(|delivery| delivery.base.stream.signature == primary.stream.signature)
    };
    let Some(primary) = primary.filter(is_same_cluster) else {
        let unknown = silent.iter().find(|error| server.can_fail_over() && !shows_stopped_server(error));
        return Ok(unknown.map(|error| {
            format!("{error}. If that server takes writes, the restored one is a second primary: stop one of them")
        }));
    };
    let finding =
        format!("the source's primary is running at {}, and a restore in place makes a second one", primary.address);
    // Backups would turn to the restored one, which has the later timeline.
    if server.can_fail_over() {
        return Err(Error::refused(finding)
            .hint("To follow it, add --standby. To replace it, stop it first. For a copy, use --into DIR."));
    }
    Ok(Some(finding))
}

fn shows_stopped_server(error: &Error) -> bool {
    matches!(error.io_kind(), Some(ErrorKind::ConnectionRefused | ErrorKind::NotFound))
}
