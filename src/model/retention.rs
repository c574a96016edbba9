use chrono::{NaiveDate, TimeDelta};

use super::keywords;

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
}
