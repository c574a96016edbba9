//! The target of a restore, and how it is written as text.

use std::fmt;

use arrayvec::ArrayString;
use chrono::SecondsFormat;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::model::{Lsn, SetId, Timestamp, parse_local_time};

/// How far a restore should go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
        if lower == "latest" {
            return Ok(Self::Latest);
        }
        if lower.parse::<u64>().is_ok() {
            return Err(Error::usage(format!("the target `{text}` is only a number")).hint(format!(
                "Write gen:{lower} for a generation, set:{lower} for a set, or a time like \"2026-03-04 14:30\"."
            )));
        }
        match lower.split_once(':') {
            Some(("gen" | "generation", digits)) => Ok(Self::Generation(parse_number(text, digits)?.unsigned_abs())),
            Some(("set", digits)) => parse_number(text, digits).map(Self::Set),
            Some(("lsn", position)) => {
                position.parse().map(Self::Lsn).map_err(|cause| Error::usage(cause).hint("Write lsn:0/16B3748."))
            }
            Some(("xid", digits)) => parse_transaction(text, digits).map(Self::Transaction),
            Some(("name", _)) => parse_name(text).map(Self::Name),
            _ => parse_local_time(text).map(Self::Time),
        }
    }
}

fn parse_number(target: &str, digits: &str) -> Result<i64> {
    match digits.trim().parse() {
        Ok(number) if number > 0 => Ok(number),
        _ => {
            Err(Error::usage(format!("the target `{target}` needs a number from 1 up")).hint("Write gen:12 or set:3."))
        }
    }
}

fn parse_transaction(target: &str, digits: &str) -> Result<u64> {
    let invalid =
        || Error::usage(format!("the target `{target}` needs a transaction's number")).hint("Write xid:7345.");
    digits.trim().parse().map_err(|_| invalid())
}

/// The name is taken as it was typed, with its letter case and its spaces.
fn parse_name(target: &str) -> Result<ArrayString<63>> {
    let name = target.split_once(':').map_or("", |(_, name)| name);
    match ArrayString::from(name) {
        Ok(name) if !name.is_empty() => Ok(name),
        _ => Err(Error::usage(format!("the target `{target}` needs a name of 1 to 63 bytes"))
            .hint("Write name:before_upgrade, as it was given to pg_create_restore_point.")),
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Latest => f.write_str("latest"),
            Self::Generation(number) => write!(f, "gen:{number}"),
            Self::Lsn(lsn) => write!(f, "lsn:{lsn}"),
            Self::Name(name) => write!(f, "name:{name}"),
            Self::Transaction(xid) => write!(f, "xid:{xid}"),
            Self::Set(set) => write!(f, "set:{set}"),
            Self::Time(time) => f.write_str(&time.to_rfc3339_opts(SecondsFormat::AutoSi, true)),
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
