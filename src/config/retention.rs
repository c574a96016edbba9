//! The `retention` table of a source or a pool.

use super::section::Section;
use crate::error::Result;
use crate::model::{Period, Retention};

/// `owner` is the section of the source or the pool.
pub(super) fn read(owner: &Section) -> Result<Option<Retention>> {
    let Some(section) = owner.child("retention")? else { return Ok(None) };
    section.allow_only(&[&["window", "fulls", "grace"], &Period::ALL.map(Period::word)])?;
    let rules = Retention {
        window: section.duration("window")?,
        fulls: count(&section, "fulls")?,
        periods: periods(&section)?,
        grace: section.duration("grace")?,
        ambiguity: ambiguity(&section)?,
    };
    if rules.window.is_none() && rules.fulls.is_none() && rules.periods.is_empty() {
        let hint = "Give window, fulls, daily, weekly, monthly or yearly.";
        return Err(owner.error_with_hint("retention", "retention has no rule", hint));
    }
    Ok(Some(rules))
}

fn count(section: &Section, key: &str) -> Result<Option<usize>> {
    section.number(key, 1..=100_000)
}

/// How many points are kept of each period that the section names.
fn periods(section: &Section) -> Result<Vec<(Period, usize)>> {
    let mut periods = Vec::new();
    for period in Period::ALL {
        if let Some(count) = count(section, period.word())? {
            periods.push((period, count));
        }
    }
    Ok(periods)
}

/// Describes a duration with a bare `m`. Elsewhere that is minutes, but whoever writes `window = "6M"` means months.
/// It is not an error of the whole config, since that would stop backups and restores too.
fn ambiguity(section: &Section) -> Result<Option<String>> {
    for key in ["window", "grace"] {
        let text = section.text(key)?.unwrap_or_default();
        if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit.eq_ignore_ascii_case("m")) {
            let error = section.error(key, &format!("{key}: the m in `{text}` could mean minutes or months"));
            return Ok(Some(error.message));
        }
    }
    Ok(None)
}
