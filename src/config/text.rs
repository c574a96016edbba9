//! Turns a config file into text, whichever editor saved it.

use std::path::Path;

use crate::error::{Error, IoContext, Result};

const LARGEST_CONFIG: u64 = 16 << 20;

/// Why the bytes of a file are not text.
#[derive(Debug)]
struct DecodeError {
    line: usize,
    cause: String,
}

pub fn read(path: &Path) -> Result<String> {
    let metadata = std::fs::metadata(path).or_cannot("read the config", path)?;
    if metadata.len() > LARGEST_CONFIG {
        return Err(Error::usage(format!("{} is too large to be a config", path.display()))
            .hint("Point --config at lastset.toml."));
    }
    let bytes = std::fs::read(path).or_cannot("read the config", path)?;
    decode(&bytes).map_err(|DecodeError { line, cause }| {
        Error::usage(format!("{} line {line}: {cause}", path.display())).hint("Save the file as UTF-8.")
    })
}

fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(DecodeError { line: 1, cause: "the file is in UTF-32".into() });
        }
        // A config begins with an ASCII character, so a zero beside it shows UTF-16 even with no byte order mark.
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    // Some editors put a byte order mark at the start, or Ctrl-Z at the end.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String, DecodeError> {
    String::from_utf8(bytes.to_vec()).map_err(|error| {
        let at = error.utf8_error().valid_up_to();
        DecodeError {
            line: 1 + bytes[..at].iter().filter(|byte| **byte == b'\n').count(),
            cause: format!("byte {:#04X} is not UTF-8; the file seems to be in an older code page", bytes[at]),
        }
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DecodeError> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::new();
    let broken = |text: &str| DecodeError {
        line: 1 + text.matches('\n').count(),
        cause: "the UTF-16 text is broken here".to_owned(),
    };
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken(&text))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "state = \"é\"\n# x\n";
        let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for bytes in [
            marked.clone().into_bytes(),
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(text, u16::to_le_bytes),
            wide(text, u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), text);
        }
    }

    #[test]
    fn a_code_page_is_named_with_its_line() {
        let DecodeError { line, cause } = decode(b"# a\nstate = \"\xE9\"\n").unwrap_err();
        assert_eq!(line, 2);
        assert!(cause.starts_with("byte 0xE9 is not UTF-8"));
    }
}
