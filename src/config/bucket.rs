//! The settings of an S3 pool.

use chrono::TimeDelta;

use super::section::Section;
use crate::error::Result;

#[derive(Clone, Debug, PartialEq)]
pub struct BucketSettings {
    pub bucket: String,
    /// The prefix has no slash at either end.
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// The name of a profile in the files of the AWS tools.
    pub profile: Option<String>,
    pub volume_size: Option<u64>,
    pub retry_time: TimeDelta,
}

impl BucketSettings {
    pub(super) const KEYS: &[&str] =
        &["bucket", "prefix", "endpoint", "region", "profile", "volume_size", "retry_time"];

    pub(super) fn read(section: &Section, volume_size: Option<u64>) -> Result<Self> {
        let (bucket, url_prefix) = section.required("bucket", |section, key| section.scalar(key, Self::split))?;
        let more_prefix = section.scalar("prefix", parse_prefix)?.unwrap_or_default();
        Ok(Self {
            bucket,
            prefix: format!("{url_prefix}/{more_prefix}").trim_matches('/').to_owned(),
            endpoint: section.scalar("endpoint", parse_endpoint)?,
            region: section.scalar("region", |text| parse_name(text.trim()))?,
            profile: section.text("profile")?,
            volume_size,
            retry_time: section.duration("retry_time")?.unwrap_or(TimeDelta::minutes(1)),
        })
    }

    /// Splits `NAME` or `s3://NAME/PREFIX` into a name and a prefix.
    pub fn split(text: &str) -> Result<(String, String), String> {
        let text = text.trim().trim_start_matches("s3://");
        let (bucket, prefix) = text.split_once('/').unwrap_or((text, ""));
        Ok((parse_name(bucket)?, parse_prefix(prefix)?))
    }

    pub fn url(&self) -> String {
        Self::url_of(&self.bucket, &self.prefix)
    }

    pub fn url_of(bucket: &str, prefix: &str) -> String {
        format!("s3://{bucket}/{prefix}").trim_end_matches('/').to_owned()
    }
}

/// An `@` is refused, so that the address cannot hold a user name or a password.
fn parse_endpoint(text: &str) -> Result<String, String> {
    let address = text.trim().trim_end_matches('/');
    let is_host = |rest: &str| !rest.is_empty() && rest.chars().all(|c| c.is_ascii_graphic() && c != '@');
    match address.split_once("://") {
        Some(("http" | "https", rest)) if is_host(rest) => Ok(address.to_owned()),
        _ => Err("it is not an address like \"https://s3.example.com\"".to_owned()),
    }
}

/// Checks the name of a bucket or a region.
fn parse_name(name: &str) -> Result<String, String> {
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
        return Err(format!("`{name}` is not made of letters, digits, `-`, `.` and `_`"));
    }
    Ok(name.to_owned())
}

fn parse_prefix(text: &str) -> Result<String, String> {
    let parts: Vec<&str> = text.trim().split('/').filter(|part| !part.is_empty()).collect();
    if parts.iter().any(|part| matches!(*part, "." | "..") || part.contains(char::is_control)) {
        return Err(format!("`{text}` cannot be the start of an object's name"));
    }
    Ok(parts.join("/"))
}
