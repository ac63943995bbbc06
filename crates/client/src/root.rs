//! What stands for one version of a file.

use std::fmt;
use std::str::FromStr;

use surety_flexlist::{Hash, Link};
use surety_text::NextStep;

use crate::error::{Error, ErrorKind};

/// A hash of a file's content, with its length. Within a vault, equal content has an equal root.
/// It prints as `surety ls --json` gives it, and parses from that.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root(pub(crate) surety_flexlist::Root);

impl Root {
    /// The file's length.
    pub fn bytes(&self) -> u64 {
        self.0.bytes()
    }

    /// The hash alone.
    pub fn hash(&self) -> [u8; 32] {
        self.0.link.hash.0
    }
}

impl fmt::Display for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let surety_flexlist::Root { link, height } = self.0;
        write!(f, "{}-{height}-{}", blake3::Hash::from(link.hash.0), link.bytes)
    }
}

impl fmt::Debug for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Root({self})")
    }
}

impl FromStr for Root {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (hash, rest) = text.trim().split_once('-')?;
            let (height, bytes) = rest.split_once('-')?;
            let link = Link::new(Hash(blake3::Hash::from_hex(hash).ok()?.into()), bytes.parse().ok()?);
            Some(Self(surety_flexlist::Root { link, height: height.parse().ok()? }))
        };
        parse().ok_or_else(|| {
            ErrorKind::Invalid.because(format!(
                "that is not a file's root; take one from {}",
                NextStep::List.with("--json")
            ))
        })
    }
}
