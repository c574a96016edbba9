//! After the swap, where recovery is a server's work: start it, or say how.

use super::recovery::Delivery;
use super::{RestoreReport, Run};
use crate::engine::{DatabaseEngine, RecoveryEnd};
use crate::error::Result;
use crate::model::words;
use crate::ops::roll::roll_locked;

impl Run<'_> {
    pub(super) fn mount(
        &self,
        engine: &dyn DatabaseEngine,
        report: &mut RestoreReport,
        deliveries: &[Delivery],
    ) -> Result<()> {
        let Some(server) = engine.server() else { return Ok(()) };
        let options = &self.staging.env.options;
        let name = &self.plan_context.source.name;
        let is_in_place = options.into.is_none();
        for (restored, delivery) in report.restored.iter_mut().zip(deliveries) {
            let Delivery { base, destination, expected_recovery, .. } = delivery;
            let mut steps = Vec::new();
            if options.mount {
                restored.mounted = Some(server.mount(base, destination, expected_recovery, self.monitor)?);
            } else {
                steps.push(match server.start_command(base, destination, expected_recovery) {
                    Some(command) => format!("Start it, and it recovers by itself: {command}"),
                    None => format!(
                        "Start a server of its version on {}, such as its container, and it recovers by itself.",
                        words::shell(destination)
                    ),
                });
            }
            if options.ending == RecoveryEnd::Pause {
                steps.push(match server.promote_command(base, destination) {
                    Some(command) => format!("If it is as you want it, let it take writes: {command}"),
                    None => "If it is as you want it, let it take writes: SELECT pg_promote()".to_owned(),
                });
                steps.push("If not, stop it, and restore again with another --to and --overwrite.".to_owned());
            }
            // Nothing keeps the new timeline's WAL until a roll has made the slot again.
            let needs_roll = is_in_place && options.ending != RecoveryEnd::Standby;
            let takes_writes = options.mount && options.ending == RecoveryEnd::Promote;
            if needs_roll && !takes_writes {
                steps.push(format!("As soon as it takes writes: lastset roll {name}"));
            } else if needs_roll
                && let Err(error) =
                    roll_locked(self.workspace, self.plan_context.source, self.plan_context.engine, self.monitor)
            {
                report.plan.warnings.push(format!("run `lastset roll {name}` soon; it failed just now: {error}"));
            }
            report.plan.advice.splice(0..0, steps);
        }
        Ok(())
    }
}
