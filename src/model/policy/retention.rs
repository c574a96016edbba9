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
    /// Every point of this much time.
    pub window: Option<TimeDelta>,
    /// Every point since so many fulls.
    pub fulls: Option<usize>,
    /// One point in each of so many periods that have a backup.
    pub periods: Vec<(Period, usize)>,
    /// How long an expired set stays on its media.
    pub grace: Option<TimeDelta>,
    /// What is wrong with a length of time that has two readings. Nothing is destroyed under such a policy.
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
impl std::fmt::Display for Retention {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut rules = Vec::new();
        rules.extend(self.window.map(|window| format!("every point of the last {}", words::duration(window))));
        rules.extend(
            self.fulls.map(|count| format!("every point since the last {}", words::count(count, "full", "fulls"))),
        );
        for (period, count) in &self.periods {
            rules.push(format!("{count} {period} {}", if *count == 1 { "point" } else { "points" }));
        }
        rules.extend(self.grace.map(|grace| format!("expired sets for {} more", words::duration(grace))));
        f.write_str(&words::list(&rules))
    }
}
