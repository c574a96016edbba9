//! The error of a restore whose plan falls short of its target.

use super::context::RestoreContext;
use crate::error::{Code, Error};
use crate::model::{History, Range, words};
use crate::ops::plan::PlanReport;

pub fn refusal(context: &RestoreContext, plan: &PlanReport, history: &History) -> Error {
    let by_hand = context.staging.env.by_hand.as_ref();
    let mut error = describe_shortfall(plan);
    if let Some(given_up) = &plan.given_up {
        error.message = format!("{} ({})", error.message, given_up.describe());
    }
    if error.hint.is_none() || by_hand.is_some() {
        error.hint = plan.advice.first().cloned();
    }
    let target_stream = context.plan_context.target.and_then(|point| history.stream(point.stream));
    let target_signature = target_stream.map(|stream| &stream.name.signature);
    let is_other_stream = by_hand.is_some_and(|staged| Some(&staged.signature) != target_signature);
    if is_other_stream || context.plan_context.source_state.has_foreign_log() {
        return error.code(Code::WrongSignature);
    }
    if plan.gaps.is_empty() { error } else { error.code(Code::BrokenSequence) }
}

fn describe_shortfall(plan: &PlanReport) -> Error {
    const ACCEPT_LOSS: &str = "Add --accept-data-loss to restore as far as it goes.";
    let name = &plan.source;
    let refuse = |finding: String| Error::failed(format!("{finding}; nothing has been changed"));
    if let Some(cutoff) = &plan.cutoff {
        return refuse(format!("`{name}` cannot be restored to {}: {}", plan.to, cutoff.reason)).hint(ACCEPT_LOSS);
    }
    let Some((reached, target)) = plan.reaches.generation.zip(plan.target.generation) else {
        return refuse(format!("`{name}` cannot be restored to {}", plan.to));
    };
    if reached == target {
        let lost = match plan.lost_files.count {
            0 if !plan.gaps.is_empty() => {
                let gaps: Vec<Range> = plan.gaps.iter().map(|gap| gap.range).collect();
                format!("the changes of {} are", words::generations(&gaps))
            }
            0 => format!("the newest changes after generation {target} are"),
            count => words::count(count as usize, "file is", "files are"),
        };
        return refuse(format!("in `{name}`, {lost} on no good medium"))
            .hint("Add --accept-data-loss to restore all the rest.");
    }
    let finding = if reached > target {
        format!("`{name}` can be restored only to generation {reached} of an earlier log stream")
    } else {
        format!("`{name}` can be restored only to generation {reached}, not {target}")
    };
    refuse(finding).hint(ACCEPT_LOSS)
}
