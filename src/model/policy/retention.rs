//! Retention policies: which restore points are promised.

use std::fmt;

use chrono::{NaiveDate, TimeDelta};

use crate::error::{Error, Result};
use crate::model::{keywords, words};

keywords! {
    Period {
        Daily = "daily",
        Weekly = "weekly",
        Monthly = "monthly",
        Yearly = "yearly",
    }
}

impl Period {
    pub const ALL: [Self; 4] = [Self::Daily, Self::Weekly, Self::Monthly, Self::Yearly];

    /// The name of the period that a day lies in. Weeks are those of ISO 8601.
    pub fn of(self, day: NaiveDate) -> String {
        let form = match self {
            Self::Daily => "%F",
            Self::Weekly => "%G-W%V",
            Self::Monthly => "%Y-%m",
            Self::Yearly => "%Y",
        };
        day.format(form).to_string()
    }
}

/// Which restore points are promised. The rules add up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Retention {
    /// Every point in this much time before now is promised.
    pub window: Option<TimeDelta>,
    /// Every point since the oldest of this many fulls is promised.
    pub fulls: Option<usize>,
    /// One point is promised in each of this many periods that have a backup.
    pub periods: Vec<(Period, usize)>,
    /// How long an expired set stays on its media.
    pub grace: Option<TimeDelta>,
    /// The complaint about a length of time that can be read in two ways. Nothing is destroyed under such a policy.
    pub ambiguity: Option<String>,
}

impl Retention {
    /// Refuses a policy that may not be what was meant.
    pub fn check(&self) -> Result<()> {
        match &self.ambiguity {
            Some(ambiguity) => {
                Err(Error::usage(ambiguity).hint("Write the unit out, as in \"6 months\" or \"6 minutes\"."))
            }
            None => Ok(()),
        }
    }
}

/// The policy as it was read, so that a slip in the config shows.
impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rules = Vec::new();
        if let Some(window) = self.window {
            rules.push(format!("every point of the last {}", words::duration(window)));
        }
        if let Some(count) = self.fulls {
            rules.push(format!("every point since the last {}", words::count(count, "full", "fulls")));
        }
        for (period, count) in &self.periods {
            rules.push(format!("{count} {period} {}", if *count == 1 { "point" } else { "points" }));
        }
        if let Some(grace) = self.grace {
            rules.push(format!("expired sets for {} more", words::duration(grace)));
        }
        f.write_str(&words::list(&rules))
    }
}
