//! Invites, admin keys and kits as one line of text that survives mail, chat and editors.
//!
//! ```text
//! surety-<kind>-<base64url of: length 3 | version 1 | MessagePack | 8 bytes of BLAKE3>
//! ```
//!
//! Spaces, line breaks and quote marks inside it, and any text around it, are ignored.

use std::io::Read;
use std::path::Path;

use data_encoding::BASE64URL_NOPAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use surety_text::{NextStep, decode_saved, printable};

use crate::{decode, encode};

const VERSION: u8 = 1;
const CHECKSUM_BYTES: usize = 8;
/// A token has about 1,500 characters. The rest is room for the letter around it.
const FILE_BYTES_MAX: u64 = 1 << 20;
/// A letter may mention the prefix before the token itself. Only this many places are tried, to bound the work.
const CANDIDATES_MAX: usize = 16;
/// Linux takes no longer file name.
const FILE_NAME_BYTES_MAX: usize = 255;

/// What a token is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Sets up a vault.
    Invite,
    /// Runs a cluster.
    Admin,
    /// Opens a vault on another device.
    Kit,
    /// Lets a node join.
    Join,
    /// Signs a party's moves in contracts.
    EscrowKey,
    /// The public half of that.
    Card,
}

impl Kind {
    fn prefix(self) -> &'static str {
        match self {
            Self::Invite => "surety-invite-",
            Self::Admin => "surety-admin-",
            Self::Kit => "surety-kit-",
            Self::Join => "surety-join-",
            Self::EscrowKey => "surety-escrowkey-",
            Self::Card => "surety-card-",
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Invite => "an invite",
            Self::Admin => "an admin key",
            Self::Kit => "a kit",
            Self::Join => "a ticket for a node",
            Self::EscrowKey => "an escrow key",
            Self::Card => "a party's card",
        }
    }

    fn origin(self) -> String {
        match self {
            Self::Invite => format!("the line that {} printed", NextStep::AddTenant),
            Self::Admin => "admin.key from the node's data folder".to_owned(),
            Self::Kit => format!("the line that {} printed", NextStep::ExportKey),
            Self::Join => format!("the line that {} printed", NextStep::AddNode),
            Self::EscrowKey => "escrow/party.key from a backup of the home".to_owned(),
            Self::Card => format!("the line that the party's {} printed", NextStep::MakeEscrowKey),
        }
    }
}

/// Why a text is not the token that was wanted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// The file cannot be read.
    #[error("cannot be read: {1}; pass a file that holds {origin}", origin = .0.origin())]
    Unreadable(Kind, std::io::Error),
    /// There is nothing in it.
    #[error("is empty; use {}", .0.origin())]
    Empty(Kind),
    /// There is no token in it.
    #[error("is not {}; use {}", .0.name(), .0.origin())]
    Absent(Kind),
    /// It is a token of another kind.
    #[error("is {}, not {}; use {}", .1.name(), .0.name(), .0.origin())]
    Other(Kind, Kind),
    /// It was cut or changed.
    #[error("is cut short or was changed; copy again all of {}", .0.origin())]
    Damaged(Kind),
    /// A later release made it.
    #[error("has format version {0} and this release reads up to {VERSION}; upgrade Surety")]
    Newer(u8),
}

/// A [`TokenError`] and the file that it is about.
#[derive(Debug, thiserror::Error)]
#[error("{0} {1}")]
pub struct TokenFileError(String, TokenError);

/// A value that people pass around as text.
pub trait Token: Serialize + DeserializeOwned {
    /// What it is for.
    const KIND: Kind;

    /// The line of text.
    fn to_text(&self) -> String {
        let mut bytes = [&[0, 0, 0, VERSION], &encode(self)[..]].concat();
        let length = (bytes.len() + CHECKSUM_BYTES) as u32;
        bytes[..3].copy_from_slice(&length.to_le_bytes()[..3]);
        bytes.extend(&blake3::hash(&bytes).as_bytes()[..CHECKSUM_BYTES]);
        Self::KIND.prefix().to_owned() + &BASE64URL_NOPAD.encode(&bytes)
    }

    /// Finds the token in `saved`, in whatever encoding.
    fn from_text(saved: &[u8]) -> Result<Self, TokenError> {
        let kind = Self::KIND;
        let text = decode_saved(saved);
        let letters: String =
            text.chars().filter(|c| c.is_ascii_alphanumeric() || "-_".contains(*c)).collect();
        let kinds = [Kind::Invite, Kind::Admin, Kind::Kit, Kind::Join, Kind::EscrowKey, Kind::Card];
        // This is the error to give if no intact token is found below.
        let mut error = match kinds.into_iter().find(|other| letters.contains(other.prefix())) {
            _ if text.trim().is_empty() => TokenError::Empty(kind),
            Some(other) if !letters.contains(kind.prefix()) => TokenError::Other(kind, other),
            Some(_) => TokenError::Damaged(kind),
            None => TokenError::Absent(kind),
        };
        for (at, prefix) in letters.match_indices(kind.prefix()).take(CANDIDATES_MAX) {
            match checked_body(&letters.as_bytes()[at + prefix.len()..]).as_deref() {
                Some([VERSION, body @ ..]) => return decode(body).ok_or(TokenError::Damaged(kind)),
                Some([version, ..]) => error = TokenError::Newer(*version),
                _ => {}
            }
        }
        Err(error)
    }

    /// Reads the token in a file, or on standard input if `path` is `-`.
    fn read(path: &Path) -> Result<Self, TokenFileError> {
        let mut saved = Vec::new();
        let given = path.as_os_str().as_encoded_bytes();
        let (name, read) = if given == b"-" {
            ("standard input".to_owned(), std::io::stdin().take(FILE_BYTES_MAX).read_to_end(&mut saved))
        } else if given.starts_with(Self::KIND.prefix().as_bytes()) && given.len() > FILE_NAME_BYTES_MAX {
            // The user gave the token itself in place of a path. It is a secret, so no error repeats it.
            return Self::from_text(given).map_err(|error| TokenFileError("the argument".to_owned(), error));
        } else {
            (
                printable(given),
                std::fs::File::open(path).and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut saved)),
            )
        };
        read.map_err(|error| TokenError::Unreadable(Self::KIND, error))
            .and_then(|_| Self::from_text(&saved))
            .map_err(|error| TokenFileError(name, error))
    }
}

/// The version and the body of the token that `letters` starts with, if its checksum matches.
fn checked_body(letters: &[u8]) -> Option<Vec<u8>> {
    let [a, b, c] = BASE64URL_NOPAD.decode(letters.get(..4)?).ok()?[..] else { return None };
    let length = u32::from_le_bytes([a, b, c, 0]) as usize;
    let bytes = BASE64URL_NOPAD.decode(letters.get(..BASE64URL_NOPAD.encode_len(length))?).ok()?;
    let (checked, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
    blake3::hash(checked).as_bytes().starts_with(checksum).then(|| checked.get(3..).map(<[u8]>::to_vec))?
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Token for String {
        const KIND: Kind = Kind::Invite;
    }

    #[test]
    fn a_token_survives_a_quoted_letter_and_no_cut_goes_unnoticed() {
        let value = "a value that is long enough to be wrapped".to_owned();
        let line = value.to_text();
        let (start, rest) = line.split_at(30);
        let letter = format!("Use surety-invite-... below.\r\n> {start}\r\n>  {rest}\r\nThanks");
        assert_eq!(String::from_text(letter.as_bytes()).unwrap(), value);
        for length in 0..line.len() {
            assert!(String::from_text(&line.as_bytes()[..length]).is_err());
        }
        let other = line.replace("invite", "admin");
        assert!(matches!(
            String::from_text(other.as_bytes()),
            Err(TokenError::Other(Kind::Invite, Kind::Admin))
        ));
    }
}
