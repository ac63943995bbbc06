//! Text as people save it, and bytes as a terminal can show them.

use std::fmt::Write;
use std::io::Read;

use data_encoding::BASE64;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{decode, encode};

const LAST_LINE: &str = "end";
/// Base64 makes 76 characters of these.
const LINE_BYTES: usize = 57;

/// A kind of file that people send by mail: a word and a version, lines of base64, and `end`.
pub struct Armour {
    /// Starts the file.
    pub first_word: &'static str,
    /// The newest that this release knows.
    pub version: u32,
    /// What errors call it.
    pub noun: &'static str,
    /// Where one comes from.
    pub origin: &'static str,
    /// No file is longer.
    pub text_bytes_max: u64,
}

impl Armour {
    /// The file's text.
    pub fn write(&self, value: &impl Serialize) -> String {
        let mut text = format!("{} {}\n", self.first_word, self.version);
        for line in encode(value).chunks(LINE_BYTES) {
            BASE64.encode_append(line, &mut text);
            text.push('\n');
        }
        text + LAST_LINE + "\n"
    }

    /// Reads a file in any encoding. Spaces, line breaks, quote marks and text around it are ignored.
    pub fn read<T: Serialize + DeserializeOwned>(&self, source: impl Read) -> Result<T, String> {
        let (Self { first_word, version, noun, origin, text_bytes_max }, mut saved) = (self, Vec::new());
        let length = source.take(text_bytes_max + 1).read_to_end(&mut saved);
        if length.map_err(|error| format!("cannot read the {noun}: {error}"))? as u64 > *text_bytes_max {
            return Err(format!(
                "that is not a {noun}: none is over {} MiB; check the path",
                text_bytes_max >> 20
            ));
        }
        let text = decode_saved(&saved);
        let mut words = text.split(|c: char| c.is_whitespace() || c == '>').filter(|word| !word.is_empty());
        match words.find(|word| word == first_word).and_then(|_| words.next()?.parse::<u32>().ok()) {
            Some(found) if found == *version => {}
            Some(newer @ 1..) => {
                return Err(format!(
                    "the {noun} has format version {newer} and this release reads up to {version}; upgrade Surety"
                ));
            }
            _ => return Err(format!("that is not a {noun}; use {origin}")),
        }
        let letters: String = words.take_while(|word| *word != LAST_LINE).collect();
        let bytes = BASE64.decode(letters.as_bytes()).ok();
        let value = bytes.and_then(|bytes| decode(&bytes).filter(|value: &T| encode(value) == bytes));
        value.ok_or_else(|| format!("the {noun} is cut short or was changed; get the whole file again"))
    }
}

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
