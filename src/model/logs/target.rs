use arrayvec::ArrayString;

use crate::error::{Error, Result};
use crate::model::{Lsn, SetId, Timestamp, parse_local_time};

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
    /// A PostgreSQL restore point, whose name has 63 bytes at most.
    Name(ArrayString<63>),
    /// The end of a PostgreSQL transaction. The WAL has only the lower 32 bits of its number.
    Transaction(u64),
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
            Some(("xid", digits)) => {
                match digits.trim().parse() {
                    Ok(xid) => Ok(Self::Transaction(xid)),
                    Err(_) => Err(Error::usage(format!("the target `{text}` needs a transaction's number"))
                        .hint("Write xid:7345.")),
                }
            }
            Some(("name", _)) => {
                let name = text.split_once(':').map_or("", |(_, name)| name);
                ArrayString::from(name).ok().filter(|name| !name.is_empty()).map(Self::Name).ok_or_else(|| {
                    Error::usage(format!("the target `{text}` needs a name of 1 to 63 bytes"))
                        .hint("Write name:before_upgrade, as it was given to pg_create_restore_point.")
                })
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
            Self::Name(name) => write!(f, "name:{name}"),
            Self::Transaction(xid) => write!(f, "xid:{xid}"),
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
