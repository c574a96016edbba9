use super::section::Section;
use crate::error::Result;
use crate::model::{Period, Retention};

/// The `retention` table of a source or a pool.
pub(super) fn read(owner: &Section) -> Result<Option<Retention>> {
    let Some(section) = owner.child("retention")? else { return Ok(None) };
    section.allow_only(&[&["window", "fulls", "grace"], &Period::ALL.map(Period::word)])?;
    let count = |key: &str| section.number(key, 1..=100_000);
    let periods =
        Period::ALL.into_iter().filter_map(|period| count(period.word()).map(|n| Some((period, n?))).transpose());
    let rules = Retention {
        window: section.duration("window")?,
        fulls: count("fulls")?,
        periods: periods.collect::<Result<_>>()?,
        grace: section.duration("grace")?,
        ambiguity: ambiguity(&section)?,
    };
    if rules.window.is_none() && rules.fulls.is_none() && rules.periods.is_empty() {
        return Err(owner
            .error("retention", "retention has no rule")
            .hint("Give window, fulls, daily, weekly, monthly or yearly."));
    }
    Ok(Some(rules))
}

/// Elsewhere a bare `m` is minutes, but whoever writes `window = "6M"` means months. It is no error of the whole config,
/// since that would stop backups and restores too.
fn ambiguity(section: &Section) -> Result<Option<String>> {
    for key in ["window", "grace"] {
        let text = section.text(key)?.unwrap_or_default();
        if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit.eq_ignore_ascii_case("m")) {
            return Ok(Some(
                section.error(key, &format!("{key}: the m in `{text}` could mean minutes or months")).message,
            ));
        }
    }
    Ok(None)
}
