//! Typed access to one TOML table, with errors that name the line.

use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;
use std::str::FromStr;

use chrono::TimeDelta;
use toml_edit::{Item, TableLike, Value};

use super::origin::Origin;
use super::{NAME_RULE, is_name};
use crate::error::{Error, Result, suggest};
use crate::model::{self, parse_duration, parse_size, words};
use crate::sys::durable;

/// The keys that every kind of pool has.
pub(super) const POOL_KEYS: &[&str] =
    &["kind", "compression", "bundles", "parity", "verify", "recipients", "retention", "offsite"];

pub struct Section<'a> {
    origin: &'a Origin<'a>,
    /// The name in the section's header, such as `sources.mail`. It is empty at the top of the file.
    title: String,
    span: Option<Range<usize>>,
    table: &'a dyn TableLike,
}

impl<'a> Section<'a> {
    pub fn root(origin: &'a Origin<'a>, table: &'a dyn TableLike) -> Self {
        Self { origin, title: String::new(), span: None, table }
    }

    /// An error on the line of `key`, or on the section's header if the key is absent.
    pub fn error(&self, key: &str, message: &str) -> Error {
        self.origin.error(self.error_span(key), message)
    }

    /// Like [`Self::error`], with a hint that is specific to this mistake.
    pub fn error_with_hint(&self, key: &str, message: &str, hint: impl Into<String>) -> Error {
        self.origin.error_with_hint(self.error_span(key), message, hint)
    }

    fn key_span(&self, key: &str) -> Option<Range<usize>> {
        self.table.key(key)?.span()
    }

    fn error_span(&self, key: &str) -> Option<Range<usize>> {
        self.key_span(key).or(self.span.clone())
    }

    /// The message for a required key that is absent.
    pub fn missing_message(&self, key: &str) -> String {
        format!("`{key}` is missing {}", self.place())
    }

    fn place(&self) -> String {
        if self.title.is_empty() { "at the top".into() } else { format!("in [{}]", self.title) }
    }

    /// Refuses a key that is in none of these lists.
    pub fn allow_only(&self, known: &[&[&str]]) -> Result<()> {
        let known = known.concat();
        let Some((key, _)) = self.table.iter().find(|(key, _)| !known.contains(key)) else { return Ok(()) };
        let hint = if POOL_KEYS.contains(&key) {
            "It is a key of a pool, so move it up or down to a [pools.NAME] section.".to_owned()
        } else {
            suggest(key, "keys", known)
        };
        Err(self.error_with_hint(key, &format!("unknown key `{key}` {}", self.place()), hint))
    }

    pub fn required<T>(&self, key: &str, read: impl Fn(&Self, &str) -> Result<Option<T>>) -> Result<T> {
        read(self, key)?.ok_or_else(|| {
            self.error(key, &self.missing_message(key))
                .hint("Add it. docs/configuration.md has an example of each kind of section.")
        })
    }

    /// The tables below `key`, such as each `[sources.NAME]`.
    pub fn children(&self, key: &str) -> Result<Vec<(&'a str, Section<'a>)>> {
        let Some(item) = self.table.get(key) else { return Ok(Vec::new()) };
        let misshapen = |span| self.origin.error(span, &format!("each of the {key} needs a header like [{key}.NAME]"));
        let parent = item.as_table_like().ok_or_else(|| misshapen(item.span()))?;
        let mut children = Vec::new();
        for (name, item) in parent.iter() {
            let span = parent.key(name).and_then(|key| key.span());
            let table = item.as_table_like().ok_or_else(|| misshapen(span.clone()))?;
            if !is_name(name) {
                return Err(self.origin.error_with_hint(span, &format!("`{name}` cannot be a name"), NAME_RULE));
            }
            children.push((name, Section { origin: self.origin, title: format!("{key}.{name}"), span, table }));
        }
        Ok(children)
    }

    /// The one table called `key`.
    pub fn child(&self, key: &str) -> Result<Option<Section<'a>>> {
        let Some(item) = self.table.get(key) else { return Ok(None) };
        let title = format!("{}.{key}", self.title);
        let span = self.key_span(key);
        let table =
            item.as_table_like().ok_or_else(|| self.error(key, &format!("{key} needs a header like [{title}]")))?;
        Ok(Some(Section { origin: self.origin, title, span, table }))
    }

    /// Reads any single value through its text, so that `2` and `"2"` are the same.
    pub fn scalar<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
        let Some(item) = self.table.get(key) else { return Ok(None) };
        match scalar_text(item).and_then(|text| parse(&text)) {
            Ok(value) => Ok(Some(value)),
            Err(cause) => Err(self.error(key, &format!("{key}: {cause}"))),
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    pub fn keyword<T: FromStr<Err = String>>(&self, key: &str) -> Result<Option<T>> {
        self.scalar(key, str::parse)
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.scalar(key, |text| if text.trim().is_empty() { Err("it is empty".into()) } else { Ok(text.to_owned()) })
    }

    /// Numbers like `"1-8, 12"`.
    pub fn ranges(&self, key: &str) -> Result<Option<Vec<model::Range>>> {
        self.scalar(key, |text| {
            let ranges: Option<Vec<_>> = text.split(',').map(parse_range).collect();
            ranges.ok_or_else(|| format!("`{text}` is not a list like \"1-8, 12\""))
        })
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>> {
        let parse = |text: &str| match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(format!("`{text}` is neither true nor false")),
        };
        self.scalar(key, parse)
    }

    pub fn number(&self, key: &str, allowed: RangeInclusive<usize>) -> Result<Option<usize>> {
        self.scalar(key, |text| match text.trim().parse() {
            Ok(number) if allowed.contains(&number) => Ok(number),
            _ => Err(format!("`{text}` is not a whole number from {} to {}", allowed.start(), allowed.end())),
        })
    }

    pub fn size(&self, key: &str, least: u64) -> Result<Option<u64>> {
        self.scalar(key, |text| match parse_size(text)? {
            bytes if bytes < least => Err(format!("`{text}` is below the least size, {}", words::size(least))),
            bytes => Ok(bytes),
        })
    }

    pub fn duration(&self, key: &str) -> Result<Option<TimeDelta>> {
        self.scalar(key, parse_duration)
    }

    pub fn path(&self, key: &str) -> Result<Option<PathBuf>> {
        self.scalar(key, |text| self.parse_path(text))
    }

    /// Reads a list of strings. A single value may stand without brackets.
    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<Vec<T>>> {
        let Some(array) = self.table.get(key).and_then(Item::as_array) else {
            return Ok(self.scalar(key, parse)?.map(|value| vec![value]));
        };
        let mut values = Vec::new();
        for value in array {
            let parsed = match value.as_str() {
                Some(text) => parse(text),
                None => Err("each goes in quotes".to_owned()),
            };
            values.push(parsed.map_err(|cause| self.origin.error(value.span(), &format!("{key}: {cause}")))?);
        }
        Ok(Some(values))
    }

    pub fn paths(&self, key: &str) -> Result<Option<Vec<PathBuf>>> {
        match self.list(key, |text| self.parse_path(text))? {
            Some(paths) if paths.is_empty() => Err(self.error(key, &format!("{key}: the list is empty"))),
            paths => Ok(paths),
        }
    }

    /// Relative paths count from the config file, and `~` is the user's home.
    fn parse_path(&self, text: &str) -> Result<PathBuf, String> {
        if text.trim().is_empty() {
            return Err("the path is empty".into());
        }
        if text.trim() != text || text.contains(char::is_control) {
            return Err(format!("the path {text:?} has a space at one end or a control character in it"));
        }
        let path = match text.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => {
                std::env::home_dir().ok_or("`~` needs $HOME to be set")?.join(rest.trim_start_matches('/'))
            }
            Some(_) => return Err(format!("`{text}`: another user's home has to be written out in full")),
            None => durable::parent(self.origin.path).join(text),
        };
        Ok(path.components().collect())
    }
}

/// The text of a string, number or boolean.
fn scalar_text(item: &Item) -> Result<String, String> {
    match item.as_value() {
        Some(Value::String(text)) => Ok(text.value().clone()),
        Some(Value::Integer(number)) => Ok(number.value().to_string()),
        Some(Value::Float(number)) => Ok(number.value().to_string()),
        Some(Value::Boolean(flag)) => Ok(flag.value().to_string()),
        _ => Err(format!("one value is expected, not {}", item.type_name())),
    }
}

/// Parses `3` or `1-8`.
fn parse_range(text: &str) -> Option<model::Range> {
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    let range = model::Range::new(first.trim().parse().ok()?, last.trim().parse().ok()?);
    (range.first <= range.last).then_some(range)
}
