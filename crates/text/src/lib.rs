//! Text as people save it, and bytes and times as they are shown.

mod next_step;

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

pub use next_step::NextStep;

/// The year 9999, which is as far as RFC 3339 goes.
const SECONDS_MAX: i64 = 253_402_300_799;

/// The text in a file, whether it was saved as UTF-8, UTF-16 or Latin-1, with or without a
/// byte-order mark, and with any line ending. Lines of the result end in `\n`.
pub fn decode_saved(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<u16>>())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec())
            .unwrap_or_else(|_| bytes.iter().copied().map(char::from).collect()),
    };
    text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

/// `bytes` as text that cannot move a terminal's cursor or reorder a line. Control characters and
/// bytes that are not UTF-8 become escapes.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Seconds since 1970, in UTC.
pub fn time(seconds: impl TryInto<i64>) -> String {
    match seconds.try_into() {
        Ok(seconds @ 0..=SECONDS_MAX) => {
            humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds as u64)).to_string()
        }
        Ok(seconds) => format!("@{seconds}"),
        Err(_) => "never".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_stray_bytes_are_shown_not_obeyed() {
        assert_eq!(printable(b"a\x1b[2J\n\xff\xe2\x80\xae \xc3\xa9"), r"a\u{1b}[2J\n\xff\u{202e} é");
    }

    #[test]
    fn encodings_and_line_endings_give_the_same_text() {
        let wide =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        let saved = [
            "\u{feff}aé\r\nb".into(),
            b"a\xe9\rb".to_vec(),
            wide("\u{feff}aé\nb", u16::to_be_bytes),
            wide("aé\r\nb", u16::to_le_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode_saved(&bytes), "aé\nb");
        }
    }
}
