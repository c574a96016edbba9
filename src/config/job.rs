//! A `[jobs.NAME]` section: what runs, for which sources, and when.

use std::collections::BTreeSet;

use chrono::TimeDelta;

use super::section::Section;
use super::{Pool, Source};
use crate::error::{Result, suggest};
use crate::model::{JobKind, Schedule};

const KEYS: &[&str] = &[
    "source",
    "sources",
    "type",
    "pool",
    "databases",
    "schedule",
    "timezone",
    "before",
    "after",
    "on_failure",
    "retries",
    "retry_wait",
    "time_limit",
    "overdue_after",
];

#[derive(Clone, Debug, PartialEq)]
pub struct Job {
    pub name: String,
    pub sources: Vec<String>,
    /// Whether the config names no source, which means every source that the job applies to.
    pub is_for_all: bool,
    pub kind: JobKind,
    pub pool: Option<String>,
    pub databases: Vec<String>,
    /// None for a job that is only run by hand.
    pub schedule: Option<Schedule>,
    pub before: Option<String>,
    pub after: Option<String>,
    pub on_failure: Option<String>,
    pub retries: u32,
    /// The wait before the first retry. It doubles with each retry.
    pub retry_wait: TimeDelta,
    pub time_limit: TimeDelta,
    pub overdue_after: TimeDelta,
}

impl Job {
    pub(super) fn read(name: &str, section: &Section, sources: &[Source], pools: &[Pool]) -> Result<Self> {
        section.allow_only(&[KEYS])?;
        let kind: JobKind = section.required("type", Section::keyword)?;
        let key = sources_key(section)?;
        let named = name_list(section, key)?;
        let is_for_all = named.is_none();
        let source_names = choose_sources(named, kind, sources);
        if source_names.is_empty() {
            return Err(section.error(key, &format!("job `{name}` has no source")));
        }
        for source_name in &source_names {
            check_source(section, key, source_name, kind, sources)?;
        }
        let databases = name_list(section, "databases")?.unwrap_or_default();
        if !databases.is_empty() && !matches!(kind, JobKind::Full | JobKind::Copy | JobKind::Drill) {
            return Err(section.error("databases", &format!("databases does not go with type {kind}")));
        }
        let zone = section.scalar("timezone", Schedule::parse_zone)?;
        Ok(Self {
            name: name.to_owned(),
            sources: source_names,
            is_for_all,
            kind,
            pool: pool(section, kind, pools)?,
            databases,
            schedule: section.scalar("schedule", |text| Schedule::parse(text, zone))?,
            before: section.text("before")?,
            after: section.text("after")?,
            on_failure: section.text("on_failure")?,
            retries: section.number("retries", 0..=20)?.unwrap_or(3) as u32,
            retry_wait: section.duration("retry_wait")?.unwrap_or(TimeDelta::minutes(5)),
            time_limit: section.duration("time_limit")?.unwrap_or(TimeDelta::days(1)),
            overdue_after: section.duration("overdue_after")?.unwrap_or(TimeDelta::hours(1)),
        })
    }

    /// The runs that make up the job each time that it is due: one for each source, or a single None for all together.
    pub fn parts(&self) -> Vec<Option<&str>> {
        if self.kind.is_per_source() {
            self.sources.iter().map(|name| Some(name.as_str())).collect()
        } else {
            vec![None]
        }
    }
}

/// Which spelling the section uses, `source` or `sources`.
fn sources_key(section: &Section) -> Result<&'static str> {
    if !section.has("sources") {
        return Ok("source");
    }
    if section.has("source") {
        return Err(section.error("sources", "`source` and `sources` are one key, and it stands twice"));
    }
    Ok("sources")
}

fn name_list(section: &Section, key: &str) -> Result<Option<Vec<String>>> {
    section.list(key, |name| Ok(name.trim().to_owned()))
}

fn applies_to(kind: JobKind, source: &Source) -> bool {
    kind != JobKind::Roll || source.capabilities().has_live_logs
}

/// The named sources, each once, or else every source that this kind of job applies to.
fn choose_sources(named: Option<Vec<String>>, kind: JobKind, sources: &[Source]) -> Vec<String> {
    let mut names = named.unwrap_or_else(|| {
        sources.iter().filter(|source| applies_to(kind, source)).map(|source| source.name.clone()).collect()
    });
    let mut seen = BTreeSet::new();
    names.retain(|name| seen.insert(name.clone()));
    names
}

fn check_source(section: &Section, key: &str, name: &str, kind: JobKind, sources: &[Source]) -> Result<()> {
    let Some(source) = sources.iter().find(|source| source.name == name) else {
        let hint = suggest(name, "sources", sources.iter().map(|source| source.name.as_str()));
        return Err(section.error_with_hint(key, &format!("there is no source `{name}`"), hint));
    };
    if !applies_to(kind, source) {
        return Err(section.error(key, &format!("`{name}` is a file tree, which has no logs to roll")));
    }
    Ok(())
}

/// The pool that the job names. A backup job that names none gets the only pool.
fn pool(section: &Section, kind: JobKind, pools: &[Pool]) -> Result<Option<String>> {
    let known = || pools.iter().map(|pool| pool.name.as_str());
    match (section.text("pool")?, pools) {
        (Some(_), _) if matches!(kind, JobKind::Roll | JobKind::Expire) => {
            Err(section.error("pool", &format!("pool does not go with type {kind}")))
        }
        (Some(name), _) if known().any(|known| known == name) => Ok(Some(name)),
        (Some(name), _) => {
            let hint = suggest(&name, "pools", known());
            Err(section.error_with_hint("pool", &format!("there is no pool `{name}`"), hint))
        }
        (None, _) if kind.backup().is_none() => Ok(None),
        (None, [only]) => Ok(Some(only.name.clone())),
        (None, _) => {
            let names = Vec::from_iter(known()).join(", ");
            let hint = format!("It may be left out only while there is one pool. The pools are: {names}.");
            Err(section.error_with_hint("pool", &section.missing_message("pool"), hint))
        }
    }
}
