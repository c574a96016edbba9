//! After the swap, where recovery is a server's work: start it, or say how.

use tracing::debug_span;

use super::delivery::Delivery;
use crate::engine::{DatabaseEngine, RecoveryEnd, ServerEngine};
use crate::error::Result;
use crate::model::words;
use crate::ops::restore::context::RestoreContext;
use crate::ops::restore::report::RestoreReport;
use crate::ops::roll::roll_locked;

/// Starts the server with `--mount`. The steps that are left to the operator go before the rest of the advice.
pub fn start_or_advise(
    engine: &dyn DatabaseEngine,
    context: &RestoreContext,
    report: &mut RestoreReport,
    deliveries: &[Delivery],
) -> Result<()> {
    let Some(server) = engine.server() else { return Ok(()) };
    let RestoreContext { workspace, plan_context, monitor, .. } = context;
    let options = &context.staging.env.options;
    let name = context.source_name();
    // Nothing keeps the new timeline's WAL until a roll has made the slot again.
    let needs_roll = options.into.is_none() && options.ending != RecoveryEnd::Standby;
    let takes_writes = options.mount && options.ending == RecoveryEnd::Promote;
    for (restored, delivery) in report.restored.iter_mut().zip(deliveries) {
        let Delivery { base, destination, expected_recovery, .. } = delivery;
        let mut steps = Vec::new();
        if options.mount {
            let _span = debug_span!("start server", path = %destination.display()).entered();
            restored.mounted = Some(server.mount(base, destination, expected_recovery, *monitor)?);
        } else {
            steps.push(start_advice(server, delivery));
        }
        if options.ending == RecoveryEnd::Pause {
            let command = server.promote_command(base, destination).unwrap_or_else(|| "SELECT pg_promote()".to_owned());
            steps.push(format!("If it is as you want it, let it take writes: {command}"));
            steps.push("If not, stop it, and restore again with another --to and --overwrite.".to_owned());
        }
        if needs_roll {
            if !takes_writes {
                steps.push(format!("As soon as it takes writes: lastset roll {name}"));
            } else if let Err(error) = roll_locked(workspace, plan_context.source, plan_context.engine, *monitor) {
                report.plan.warnings.push(format!("run `lastset roll {name}` soon; it failed just now: {error}"));
            }
        }
        report.plan.advice.splice(0..0, steps);
    }
    Ok(())
}

fn start_advice(server: &dyn ServerEngine, delivery: &Delivery) -> String {
    let Delivery { base, destination, expected_recovery, .. } = delivery;
    match server.start_command(base, destination, expected_recovery) {
        Some(command) => format!("Start it, and it recovers by itself: {command}"),
        None => format!(
            "Start a server of its version on {}, such as its container, and it recovers by itself.",
            words::shell(destination)
        ),
    }
}
