//! Typed access to one TOML table, with errors that name the line.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use chrono::TimeDelta;
use toml_edit::{Item, TableLike};

use crate::error::{Error, Result, suggest};
use crate::model::{parse_duration, words};

/// The file that is being read.
pub struct Origin<'a> {
    pub path: &'a Path,
    pub text: &'a str,
}

impl Origin<'_> {
    pub fn error(&self, span: Option<Range<usize>>, message: &str) -> Error {
        let before = span.and_then(|span| self.text.get(..span.start)).unwrap_or_default();
        Error::usage(format!("{} line {}: {message}", self.path.display(), 1 + before.matches('\n').count()))
            .hint("Correct that line. docs/configuration.md lists every key.")
    }
}

pub struct Section<'a> {
    origin: &'a Origin<'a>,
    /// As in its header, such as `sources.mail`; empty at the top.
    title: String,
    span: Option<Range<usize>>,
    table: &'a dyn TableLike,
}

impl<'a> Section<'a> {
    pub fn root(origin: &'a Origin<'a>, table: &'a dyn TableLike) -> Self {
        Self { origin, title: String::new(), span: None, table }
    }

    /// An error on the line of `key`, or on the section's own when it is absent.
    pub fn error(&self, key: &str, message: &str) -> Error {
        self.origin.error(self.table.key(key).and_then(|key| key.span()).or(self.span.clone()), message)
    }

    fn place(&self) -> String {
        if self.title.is_empty() { "at the top".into() } else { format!("in [{}]", self.title) }
    }

    pub fn allow_only(&self, known: &[&[&str]]) -> Result<()> {
        let known = known.concat();
        match self.table.iter().find(|(key, _)| !known.contains(key)) {
            Some((key, _)) => {
                let hint = match POOL_KEYS.contains(&key) {
                    true => "It is a key of a pool, so move it up or down to a [pools.NAME] section.".to_owned(),
                    false => suggest(key, "keys", known),
                };
                Err(self.error(key, &format!("unknown key `{key}` {}", self.place())).hint(hint))
            }
            None => Ok(()),
        }
    }

    pub fn required<T>(&self, key: &str, read: impl Fn(&Self, &str) -> Result<Option<T>>) -> Result<T> {
        read(self, key)?.ok_or_else(|| {
            self.error(key, &format!("`{key}` is missing {}", self.place()))
                .hint("Add it. docs/configuration.md has an example of each kind of section.")
        })
    }

    /// The tables below `key`, such as each `[sources.NAME]`.
    pub fn children(&self, key: &str) -> Result<Vec<(&'a str, Section<'a>)>> {
        let Some(item) = self.table.get(key) else { return Ok(Vec::new()) };
        let misshapen = |span| self.origin.error(span, &format!("each of the {key} needs a header like [{key}.NAME]"));
        let parent = item.as_table_like().ok_or_else(|| misshapen(item.span()))?;
        let child = |(name, item): (&'a str, &'a Item)| {
            let span = parent.key(name).and_then(|key| key.span());
            let table = item.as_table_like().ok_or_else(|| misshapen(span.clone()))?;
            if !super::is_name(name) {
                return Err(self.origin.error(span, &format!("`{name}` cannot be a name")).hint(super::NAME_RULE));
            }
            Ok((name, Section { origin: self.origin, title: format!("{key}.{name}"), span, table }))
        };
        parent.iter().map(child).collect()
    }

    /// The one table called `key`.
    pub fn child(&self, key: &str) -> Result<Option<Section<'a>>> {
        let Some(item) = self.table.get(key) else { return Ok(None) };
        let (title, span) = (format!("{}.{key}", self.title), self.table.key(key).and_then(|key| key.span()));
        let table =
            item.as_table_like().ok_or_else(|| self.error(key, &format!("{key} needs a header like [{title}]")))?;
        Ok(Some(Section { origin: self.origin, title, span, table }))
    }

    /// Reads any single value through its text, so that `2` and `"2"` are the same.
    pub fn scalar<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
        let Some(item) = self.table.get(key) else { return Ok(None) };
        let text = (item.as_str().map(str::to_owned))
            .or(item.as_integer().map(|number| number.to_string()))
            .or(item.as_float().map(|number| number.to_string()))
            .or(item.as_bool().map(|flag| flag.to_string()))
            .ok_or_else(|| format!("one value is expected, not {}", item.type_name()));
        text.and_then(|text| parse(&text)).map(Some).map_err(|cause| self.error(key, &format!("{key}: {cause}")))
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
    pub fn ranges(&self, key: &str) -> Result<Option<Vec<crate::model::Range>>> {
        let range = |part: &str| {
            let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
            Some(crate::model::Range::new(first.trim().parse().ok()?, last.trim().parse().ok()?))
                .filter(|r| r.first <= r.last)
        };
        self.scalar(key, |text| {
            text.split(',').map(range).collect::<Option<_>>().ok_or(format!("`{text}` is not a list like \"1-8, 12\""))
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

    pub fn number(&self, key: &str, allowed: std::ops::RangeInclusive<usize>) -> Result<Option<usize>> {
        self.scalar(key, |text| {
            (text.trim().parse().ok().filter(|number| allowed.contains(number)))
                .ok_or_else(|| format!("`{text}` is not a whole number from {} to {}", allowed.start(), allowed.end()))
        })
    }

    pub fn size(&self, key: &str, least: u64) -> Result<Option<u64>> {
        self.scalar(key, |text| match crate::model::parse_size(text)? {
            bytes if bytes < least => Err(format!("`{text}` is below the least size, {}", words::size(least))),
            bytes => Ok(bytes),
        })
    }

    pub fn duration(&self, key: &str) -> Result<Option<TimeDelta>> {
        self.scalar(key, parse_duration)
    }

    pub fn path(&self, key: &str) -> Result<Option<PathBuf>> {
        self.scalar(key, |text| self.locate(text))
    }

    /// One value may stand without brackets.
    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<Vec<T>>> {
        let Some(array) = self.table.get(key).and_then(Item::as_array) else {
            return Ok(self.scalar(key, parse)?.map(|value| vec![value]));
        };
        let read = |value: &toml_edit::Value| {
            (value.as_str().ok_or_else(|| "each goes in quotes".to_owned()).and_then(&parse))
                .map_err(|cause| self.origin.error(value.span(), &format!("{key}: {cause}")))
        };
        array.iter().map(read).collect::<Result<_>>().map(Some)
    }

    pub fn paths(&self, key: &str) -> Result<Option<Vec<PathBuf>>> {
        match self.list(key, |text| self.locate(text))? {
            Some(paths) if paths.is_empty() => Err(self.error(key, &format!("{key}: the list is empty"))),
            paths => Ok(paths),
        }
    }

    /// Relative paths count from the config file, and `~` is the user's home.
    fn locate(&self, text: &str) -> Result<PathBuf, String> {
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
            None => crate::sys::durable::parent(self.origin.path).join(text),
        };
        Ok(path.components().collect())
    }
}

/// The keys that every kind of pool has.
pub(super) const POOL_KEYS: &[&str] =
    &["kind", "compression", "parity", "verify", "recipients", "retention", "offsite"];
