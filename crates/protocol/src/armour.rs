//! Files that people send by mail.

use std::io::Read;

use data_encoding::BASE64;
use serde::Serialize;
use serde::de::DeserializeOwned;
use surety_text::decode_saved;

use crate::{decode, encode};

const LAST_LINE: &str = "end";
/// Base64 makes 76 characters of these.
const LINE_BYTES: usize = 57;

/// A kind of file: a word and a version, lines of base64, and `end`. Only one encoding of a value is
/// taken, so a new field needs a new version.
pub struct Armour {
    /// Starts the file.
    pub first_word: &'static str,
    /// The one that is written. Older ones are read too.
    pub version: u32,
    /// What errors call it.
    pub noun: &'static str,
    /// Where one comes from.
    pub origin: fn() -> String,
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
        let Self { first_word, version, noun, origin, text_bytes_max } = self;
        let mut saved = Vec::new();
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
            Some(found) if (1..=*version).contains(&found) => {}
            Some(newer) if newer > *version => {
                return Err(format!(
                    "the {noun} has format version {newer} and this release reads up to {version}; upgrade Surety"
                ));
            }
            _ => return Err(format!("that is not a {noun}; use {}", origin())),
        }
        let letters: String = words.take_while(|word| *word != LAST_LINE).collect();
        let bytes = BASE64.decode(letters.as_bytes()).ok();
        let value = bytes.and_then(|bytes| decode(&bytes).filter(|value: &T| encode(value) == bytes));
        value.ok_or_else(|| format!("the {noun} is cut short or was changed; get the whole file again"))
    }
}
