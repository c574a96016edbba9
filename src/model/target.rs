use super::{Lsn, SetId, Timestamp, parse_local_time};
use crate::error::{Error, Result};

/// How far a restore should go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Target {
    #[default]
    Latest,
    Generation(u64),
    Set(SetId),
    Time(Timestamp),
    Lsn(Lsn),
}

impl Target {
    pub fn parse(text: &str) -> Result<Self> {
        let lower = text.trim().to_lowercase();
        let number = |digits: &str| {
            digits.trim().parse::<i64>().ok().filter(|number| *number > 0).ok_or_else(|| {
                Error::usage(format!("the target `{text}` needs a number from 1 up")).hint("Write gen:12 or set:3.")
            })
        };
        match lower.split_once(':') {
            _ if lower == "latest" => Ok(Self::Latest),
            Some(("gen" | "generation", digits)) => Ok(Self::Generation(number(digits)?.unsigned_abs())),
            Some(("lsn", position)) => {
                position.parse().map(Self::Lsn).map_err(|cause| Error::usage(cause).hint("Write lsn:0/16B3748."))
            }
            Some(("set", digits)) => Ok(Self::Set(number(digits)?)),
            _ if lower.parse::<u64>().is_ok() => Err(Error::usage(format!("the target `{text}` is only a number"))
                .hint(format!(
                    "Write gen:{lower} for a generation, set:{lower} for a set, or a time like \"2026-03-04 14:30\"."
                ))),
            _ => parse_local_time(text).map(Self::Time),
        }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Latest => f.write_str("latest"),
            Self::Generation(number) => write!(f, "gen:{number}"),
            Self::Lsn(lsn) => write!(f, "lsn:{lsn}"),
            Self::Set(set) => write!(f, "set:{set}"),
            Self::Time(time) => f.write_str(&time.to_rfc3339_opts(chrono::SecondsFormat::AutoSi, true)),
        }
    }
}

impl From<Target> for String {
    fn from(target: Target) -> Self {
        target.to_string()
    }
}

impl TryFrom<String> for Target {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::parse(&text)
    }
}
