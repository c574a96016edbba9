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
    /// Whether the config leaves `sources` to mean all that the job applies to.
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
    /// Before the first retry. It doubles each time.
    pub retry_wait: TimeDelta,
    pub time_limit: TimeDelta,
    pub overdue_after: TimeDelta,
}

impl Job {
    pub(super) fn read(name: &str, section: &Section, sources: &[Source], pools: &[Pool]) -> Result<Self> {
        section.allow_only(&[KEYS])?;
        let kind: JobKind = section.required("type", Section::keyword)?;
        let key = if section.has("sources") { "sources" } else { "source" };
        if key == "sources" && section.has("source") {
            return Err(section.error(key, "`source` and `sources` are one key, and it stands twice"));
        }
        let names = |key: &str| section.list(key, |name| Ok(name.trim().to_owned()));
        let can_run = |source: &&Source| kind != JobKind::Roll || source.capabilities().has_live_logs;
        let named = names(key)?;
        let mut own =
            named.clone().unwrap_or_else(|| sources.iter().filter(can_run).map(|source| source.name.clone()).collect());
        let mut seen = std::collections::BTreeSet::new();
        own.retain(|name| seen.insert(name.clone()));
        if own.is_empty() {
            return Err(section.error(key, &format!("job `{name}` has no source")));
        }
        for name in &own {
            let Some(source) = sources.iter().find(|source| source.name == *name) else {
                let known = sources.iter().map(|source| source.name.as_str());
                return Err(section
                    .error(key, &format!("there is no source `{name}`"))
                    .hint(suggest(name, "sources", known)));
            };
            if !can_run(&source) {
                return Err(section.error(key, &format!("`{name}` is a file tree, which has no logs to roll")));
            }
        }
        let databases = names("databases")?.unwrap_or_default();
        if !databases.is_empty() && !matches!(kind, JobKind::Full | JobKind::Copy | JobKind::Drill) {
            return Err(section.error("databases", &format!("databases does not go with type {kind}")));
        }
        let zone = section.scalar("timezone", Schedule::parse_zone)?;
        let span = |key: &str, default: TimeDelta| section.duration(key).map(|span| span.unwrap_or(default));
        Ok(Self {
            name: name.to_owned(),
            sources: own,
            is_for_all: named.is_none(),
            kind,
            pool: pool(section, kind, pools)?,
            databases,
            schedule: section.scalar("schedule", |text| Schedule::parse(text, zone))?,
            before: section.text("before")?,
            after: section.text("after")?,
            on_failure: section.text("on_failure")?,
            retries: section.number("retries", 0..=20)?.unwrap_or(3) as u32,
            retry_wait: span("retry_wait", TimeDelta::minutes(5))?,
            time_limit: span("time_limit", TimeDelta::days(1))?,
            overdue_after: span("overdue_after", TimeDelta::hours(1))?,
        })
    }

    /// What it runs once for each time that it falls due.
    pub fn parts(&self) -> Vec<Option<&str>> {
        if self.kind.is_per_source() {
            self.sources.iter().map(|name| Some(name.as_str())).collect()
        } else {
            vec![None]
        }
    }
}

fn pool(section: &Section, kind: JobKind, pools: &[Pool]) -> Result<Option<String>> {
    let known = || pools.iter().map(|pool| pool.name.as_str());
    match (section.text("pool")?, pools) {
        (Some(_), _) if matches!(kind, JobKind::Roll | JobKind::Expire) => {
            Err(section.error("pool", &format!("pool does not go with type {kind}")))
        }
        (Some(name), _) if known().any(|known| known == name) => Ok(Some(name)),
        (Some(name), _) => {
            Err(section.error("pool", &format!("there is no pool `{name}`")).hint(suggest(&name, "pools", known())))
        }
        (None, _) if kind.backup().is_none() => Ok(None),
        (None, [only]) => Ok(Some(only.name.clone())),
        (None, _) => section.required("pool", Section::text).map(Some).map_err(|error| {
            error.hint(format!(
                "It may be left out only while there is one pool. The pools are: {}.",
                Vec::from_iter(known()).join(", ")
            ))
        }),
    }
}
