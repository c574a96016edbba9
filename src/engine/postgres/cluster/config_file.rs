//! Reads PostgreSQL's config files, as far as it takes to know what a server will start with.

use std::collections::BTreeMap;
use std::path::Path;

use crate::sys::durable;

/// The server's own limit.
const DEEPEST_INCLUDE: usize = 10;

/// The values of settings, by their names in lower case.
pub type Values = BTreeMap<String, String>;

/// Whether a setting's name may have this character.
pub fn is_name_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || character == '.'
}

/// The name and the value that a line sets, if it sets any.
pub fn parse_line(line: &str) -> Option<(String, String)> {
    let line = line.trim_start();
    let name_length = line.find(|c| !is_name_character(c)).filter(|length| *length > 0)?;
    let (name, rest) = line.split_at(name_length);
    let rest = rest.trim_start();
    let rest = rest.strip_prefix('=').unwrap_or(rest).trim_start();
    let Some(quoted) = rest.strip_prefix('\'') else {
        let word = rest.split(|c: char| c == '#' || c.is_whitespace()).next()?;
        return Some((name.to_lowercase(), word.to_owned()));
    };
    let mut value = String::new();
    let mut characters = quoted.chars().peekable();
    loop {
        match characters.next()? {
            // Two quotes in a row stand for one, and a single quote ends the value.
            '\'' if characters.next_if_eq(&'\'').is_none() => return Some((name.to_lowercase(), value)),
            '\\' => value.push(characters.next()?),
            other => value.push(other),
        }
    }
}

/// What these files set between them, with all that they include. A file that cannot be read sets nothing.
pub fn read(files: &[&Path]) -> Values {
    let mut values = Values::new();
    for file in files {
        add(file, 0, &mut values);
    }
    values
}

fn add(file: &Path, depth: usize, values: &mut Values) {
    // The name may have come from a medium, and be that of a device.
    if depth > DEEPEST_INCLUDE || !file.is_file() {
        return;
    }
    let bytes = std::fs::read(file).unwrap_or_default();
    for (name, value) in String::from_utf8_lossy(&bytes).lines().filter_map(parse_line) {
        let included = durable::parent(file).join(&value);
        match name.as_str() {
            "include" | "include_if_exists" => add(&included, depth + 1, values),
            "include_dir" => {
                let entries = durable::list(&included).unwrap_or_default();
                for entry in entries.iter().filter(|entry| entry.extension().is_some_and(|end| end == "conf")) {
                    add(entry, depth + 1, values);
                }
            }
            _ => {
                values.insert(name, value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_read_as_the_server_reads_them() {
        for (line, expected) in [
            ("  Work_Mem=64MB# note", Some(("work_mem", "64MB"))),
            ("my.motto 'it''s a # \\'sign\\''  # note", Some(("my.motto", "it's a # 'sign'"))),
            ("#port = 5432", None),
            ("a = 'never closed", None),
            ("", None),
        ] {
            let parsed = parse_line(line);
            assert_eq!(parsed.as_ref().map(|(name, value)| (name.as_str(), value.as_str())), expected, "{line}");
        }
    }
}
