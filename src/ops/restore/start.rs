//! After the swap, where recovery is a server's work: start it, or say how.

use super::recovery::Delivery;
use super::{RestoreReport, Run};
use crate::engine::Recoverer;
use crate::error::Result;
use crate::model::words;
use crate::ops::roll::roll_locked;

impl Run<'_> {
    pub(super) fn mount(
        &self,
        recoverer: &dyn Recoverer,
        report: &mut RestoreReport,
        deliveries: &[Delivery],
    ) -> Result<()> {
        let options = &self.staging.env.options;
        let name = &self.inquiry.source.name;
        let is_in_place = options.into.is_none();
        for (restored, delivery) in report.restored.iter_mut().zip(deliveries) {
            if restored.recovery.is_none() {
                continue;
            }
            let Delivery { base, destination, outlook, .. } = delivery;
            let mut steps = Vec::new();
            if options.mount {
                restored.mounted = recoverer.mount(base, destination, outlook, self.monitor)?;
            } else {
                steps.push(match recoverer.start_command(base, destination, outlook) {
                    Some(command) => format!("Start it, and it recovers by itself: {command}"),
                    None => format!(
                        "Start a server of its version on {}, such as its container, and it recovers by itself.",
                        words::shell(destination)
                    ),
                });
            }
            // Nothing keeps the new timeline's WAL until a roll has made the slot again.
            if is_in_place && !options.mount {
                steps.push(format!("As soon as it takes writes: lastset roll {name}"));
            } else if is_in_place
                && let Err(error) = roll_locked(self.workspace, self.inquiry.source, self.inquiry.engine, self.monitor)
            {
                report.plan.warnings.push(format!("run `lastset roll {name}` soon; it failed just now: {error}"));
            }
            report.plan.advice.splice(0..0, steps);
        }
        Ok(())
    }
}
