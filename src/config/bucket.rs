use chrono::TimeDelta;

use super::section::Section;
use crate::error::Result;

#[derive(Clone, Debug, PartialEq)]
pub struct BucketSettings {
    pub bucket: String,
    /// With no slash at either end.
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// In the files of the AWS tools.
    pub profile: Option<String>,
    pub volume_size: Option<u64>,
    pub retry_time: TimeDelta,
}

impl BucketSettings {
    pub(super) const KEYS: &[&str] =
        &["bucket", "prefix", "endpoint", "region", "profile", "volume_size", "retry_time"];

    pub(super) fn read(section: &Section, volume_size: Option<u64>) -> Result<Self> {
        let (bucket, start) = section.required("bucket", |section, key| section.scalar(key, Self::split))?;
        let rest = section.scalar("prefix", folders)?.unwrap_or_default();
        let endpoint = |text: &str| match text.trim().trim_end_matches('/').split_once("://") {
            Some(("http" | "https", rest))
                if !rest.is_empty() && rest.chars().all(|c| c.is_ascii_graphic() && c != '@') =>
            {
                Ok(text.trim().trim_end_matches('/').to_owned())
            }
            _ => Err("it is not an address like \"https://s3.example.com\"".to_owned()),
        };
        Ok(Self {
            bucket,
            prefix: format!("{start}/{rest}").trim_matches('/').to_owned(),
            endpoint: section.scalar("endpoint", endpoint)?,
            region: section.scalar("region", |text| plain(text.trim()))?,
            profile: section.text("profile")?,
            volume_size,
            retry_time: section.duration("retry_time")?.unwrap_or(TimeDelta::minutes(1)),
        })
    }

    /// `NAME` or `s3://NAME/PREFIX` as a name and a prefix.
    pub fn split(text: &str) -> Result<(String, String), String> {
        let text = text.trim().trim_start_matches("s3://");
        let (bucket, prefix) = text.split_once('/').unwrap_or((text, ""));
        Ok((plain(bucket)?, folders(prefix)?))
    }

    pub fn url(&self) -> String {
        Self::url_of(&self.bucket, &self.prefix)
    }

    pub fn url_of(bucket: &str, prefix: &str) -> String {
        format!("s3://{bucket}/{prefix}").trim_end_matches('/').to_owned()
    }
}

fn plain(name: &str) -> Result<String, String> {
    let is_plain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    is_plain
        .then(|| name.to_owned())
        .ok_or_else(|| format!("`{name}` is not made of letters, digits, `-`, `.` and `_`"))
}

fn folders(text: &str) -> Result<String, String> {
    let parts: Vec<&str> = text.trim().split('/').filter(|part| !part.is_empty()).collect();
    match parts.iter().any(|part| matches!(*part, "." | "..") || part.contains(char::is_control)) {
        true => Err(format!("`{text}` cannot be the start of an object's name")),
        false => Ok(parts.join("/")),
    }
}
