//! How the model's types are kept in columns. A value that does not fit is an error, never a panic.

use std::str::FromStr;

use chrono::DateTime;
use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Row, ToSql};
use serde::de::DeserializeOwned;

use super::SqlResult;
use crate::model::{Digest, Place, Point, Range, StreamId, Timestamp};

/// A time as microseconds since 1970.
pub struct Time(pub Timestamp);

impl ToSql for Time {
    fn to_sql(&self, assign: Assign) -> SqlResult<()> {
        self.0.timestamp_micros().to_sql(assign)
    }
}

impl FromSql for Time {
    fn column_result(value: ValueRef) -> FromSqlResult<Self> {
        let micros = value.as_i64()?;
        // The limit is well inside the times that chrono can shift into any zone without a panic.
        let time = DateTime::from_timestamp_micros(micros).filter(|_| micros.unsigned_abs() < 1 << 60);
        time.map(Self).ok_or(FromSqlError::OutOfRange(micros))
    }
}

impl ToSql for Digest {
    fn to_sql(&self, assign: Assign) -> SqlResult<()> {
        self.0.to_sql(assign)
    }
}

impl FromSql for Digest {
    fn column_result(value: ValueRef) -> FromSqlResult<Self> {
        FromSql::column_result(value).map(Self)
    }
}

/// A value that is stored as text, and read with `FromStr`.
struct Text<T>(T);

impl<T: FromStr<Err: ToString>> FromSql for Text<T> {
    fn column_result(value: ValueRef) -> FromSqlResult<Self> {
        value.as_str()?.parse().map(Self).map_err(|cause: T::Err| FromSqlError::Other(cause.to_string().into()))
    }
}

/// Reads the model's types from the columns of a row, by name.
pub trait Columns {
    fn time(&self, name: &str) -> SqlResult<Timestamp>;
    fn any_time(&self, name: &str) -> SqlResult<Option<Timestamp>>;
    fn point(&self) -> SqlResult<Option<Point>>;
    fn parsed<T: FromStr<Err: ToString>>(&self, name: &str) -> SqlResult<T>;
    fn range(&self, first: &str, last: &str) -> SqlResult<Option<Range>>;
    fn place(&self) -> SqlResult<Place>;
    fn json<T: DeserializeOwned>(&self, name: &str) -> SqlResult<T>;
}

impl Columns for Row<'_> {
    fn any_time(&self, name: &str) -> SqlResult<Option<Timestamp>> {
        self.get::<_, Option<Time>>(name).map(|time| time.map(|Time(time)| time))
    }

    fn point(&self) -> SqlResult<Option<Point>> {
        let stream: Option<StreamId> = self.get("point_stream")?;
        let number: Option<u64> = self.get("point_number")?;
        Ok(stream.zip(number).map(|(stream, number)| Point { stream, number }))
    }

    fn time(&self, name: &str) -> SqlResult<Timestamp> {
        self.get(name).map(|Time(time)| time)
    }

    fn parsed<T: FromStr<Err: ToString>>(&self, name: &str) -> SqlResult<T> {
        self.get(name).map(|Text(value)| value)
    }

    fn range(&self, first: &str, last: &str) -> SqlResult<Option<Range>> {
        let first: Option<u64> = self.get(first)?;
        let last: Option<u64> = self.get(last)?;
        Ok(first.zip(last).map(|(first, last)| Range::new(first, last)))
    }

    fn json<T: DeserializeOwned>(&self, name: &str) -> SqlResult<T> {
        serde_json::from_value(self.parsed(name)?).map_err(|cause| FromSqlError::Other(cause.into()).into())
    }

    fn place(&self) -> SqlResult<Place> {
        Ok(Place {
            first_volume: self.get("first_volume")?,
            last_volume: self.get("last_volume")?,
            address: self.get("address")?,
            objects: self.get("objects")?,
        })
    }
}
