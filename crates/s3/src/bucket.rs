//! One bucket's settings, which are the attributes of the hidden folder `/s3/buckets/NAME`.

use s3s::S3ErrorCode::{InternalError, InvalidBucketState, NoSuchBucket};
use surety_client::{Attributes, ItemKind, Object, Transaction, View};

use crate::fault::{Outcome, refuse};
use crate::stored::text;

pub(crate) const SETTINGS: &str = "/s3/buckets/";
pub(crate) const LIFECYCLES: &str = "/s3/lifecycles/";
pub(crate) const BUCKET_TAGS: &str = "/s3/bucket-tags/";
/// An era is a run of commits with one state of versioning. This attribute has each era's first commit and
/// state, as in `12=unset 40=enabled`.
const VERSIONING: &str = "s3.versioning";
/// It is there if object lock is on, and has any default retention, as in `GOVERNANCE 30 days`.
const LOCK: &str = "s3.lock";
/// This many eras fit in the attributes of one name.
const ERAS_MAX: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Versioning {
    /// That of a folder with no settings: it has versions, but deleting what is not there leaves no marker.
    Implicit,
    Unset,
    Enabled,
    Suspended,
}

const STATES: [(&str, Versioning); 4] = [
    ("implicit", Versioning::Implicit),
    ("unset", Versioning::Unset),
    ("enabled", Versioning::Enabled),
    ("suspended", Versioning::Suspended),
];

impl Versioning {
    /// Whether a version that is made in this state is the key's null version.
    pub(crate) fn makes_null(self) -> bool {
        matches!(self, Self::Unset | Self::Suspended)
    }
}

pub(crate) struct Bucket {
    pub name: String,
    /// In order. What came before the first belongs to an earlier bucket of this name.
    eras: Vec<(u64, Versioning)>,
    /// As [`LOCK`] has it.
    pub lock: Option<String>,
    /// Whether an owner's key has written these settings. An append key could say that all versions are null ones.
    pub is_owners: bool,
}

pub(crate) fn is_folder(object: &Object) -> bool {
    object.kind == Some(ItemKind::Folder)
}

pub(crate) fn parse_eras(text: &str) -> Option<Vec<(u64, Versioning)>> {
    let era = |text: &str| {
        let (commit, state) = text.split_once('=')?;
        Some((commit.parse().ok()?, STATES.iter().find(|(name, _)| *name == state)?.1))
    };
    text.split(' ').map(era).collect()
}

impl Bucket {
    /// A folder with no settings.
    pub(crate) fn implicit(name: &str) -> Self {
        Self { name: name.to_owned(), eras: vec![(0, Versioning::Implicit)], lock: None, is_owners: false }
    }

    /// One that `transaction` creates.
    pub(crate) fn new(transaction: &Transaction<'_>, name: &str, versioning: Versioning) -> Self {
        Self { eras: vec![(transaction.commit() + 2, versioning)], ..Self::implicit(name) }
    }

    /// Reads the settings, whether or not the bucket exists.
    pub(crate) fn read(view: &View, name: &str) -> Outcome<Self> {
        let bucket = Self::implicit(name);
        let Some(settings) = view.get(&bucket.hidden_name(SETTINGS))? else { return Ok(bucket) };
        let is_owners = settings.is_protected();
        match text(&settings, VERSIONING)
            .and_then(parse_eras)
            .filter(|eras| eras.iter().all(|era| era.0 <= settings.commit + 1))
        {
            Some(eras) => {
                Ok(Self { eras, lock: text(&settings, LOCK).map(str::to_owned), is_owners, ..bucket })
            }
            None if is_owners => {
                refuse(InternalError, "the bucket's settings are of a newer release; upgrade this gateway")
            }
            None => Ok(bucket),
        }
    }

    pub(crate) fn open(view: &View, name: &str) -> Outcome<Self> {
        let bucket = Self::read(view, name)?;
        bucket.require(view).map(|()| bucket)
    }

    /// As [`Self::open`], for a write. The bucket gets a folder if it has none, so that it outlives its last object.
    pub(crate) fn open_for_write(transaction: &mut Transaction<'_>, name: &str) -> Outcome<Self> {
        let bucket = Self::open(transaction, name)?;
        if transaction.get(name.as_bytes())?.is_none() {
            transaction.put_folder(name.as_bytes(), &Attributes::new())?;
        }
        Ok(bucket)
    }

    /// Removing its folder from the vault does not end a bucket that may have versions, or has a lifecycle.
    pub(crate) fn exists(&self, view: &View) -> Outcome<bool> {
        Ok(self.has_chosen_versions()
            || view.get(self.name.as_bytes())?.as_ref().is_some_and(is_folder)
            || view.scan(&self.key_prefix(), b"").next().transpose()?.is_some()
            || view.get(&self.hidden_name(LIFECYCLES))?.is_some())
    }

    pub(crate) fn require(&self, view: &View) -> Outcome<()> {
        if self.exists(view)? {
            Ok(())
        } else {
            refuse(NoSuchBucket, "there is no such bucket; create it first")
        }
    }

    /// What the names of its objects start with.
    pub(crate) fn key_prefix(&self) -> Vec<u8> {
        format!("{}/", self.name).into_bytes()
    }

    /// Its hidden name under `folder`.
    pub(crate) fn hidden_name(&self, folder: &str) -> Vec<u8> {
        format!("{folder}{}", self.name).into_bytes()
    }

    pub(crate) fn versioning(&self) -> Versioning {
        self.versioning_at(u64::MAX).unwrap_or(Versioning::Implicit)
    }

    pub(crate) fn has_chosen_versions(&self) -> bool {
        matches!(self.versioning(), Versioning::Enabled | Versioning::Suspended)
    }

    pub(crate) fn versioning_at(&self, commit: u64) -> Option<Versioning> {
        self.eras[..self.eras.partition_point(|(first, _)| *first <= commit)].last().map(|(_, state)| *state)
    }

    /// The transaction reads `commit()` and becomes `commit() + 1`. Puts that share its commit were answered
    /// under the old state, so the new state begins at `commit() + 2`.
    pub(crate) fn set_versioning(&mut self, transaction: &Transaction<'_>, state: Versioning) -> Outcome<()> {
        if self.versioning() != state {
            if self.eras.len() >= ERAS_MAX {
                return refuse(
                    InvalidBucketState,
                    "the bucket's versioning has changed 2,000 times, which is the most",
                );
            }
            self.eras.push((transaction.commit() + 2, state));
        }
        Ok(())
    }

    pub(crate) fn save(&self, transaction: &mut Transaction<'_>) -> Outcome<()> {
        let eras = self.eras.iter().flat_map(|(commit, state)| {
            STATES.iter().find(|(_, known)| known == state).map(|(name, _)| format!("{commit}={name}"))
        });
        let mut attributes =
            Attributes::from([(VERSIONING.to_owned(), Vec::from_iter(eras).join(" ").into())]);
        attributes.extend(self.lock.iter().map(|lock| (LOCK.to_owned(), lock.clone().into())));
        let name = self.hidden_name(SETTINGS);
        // A protected name takes an owner's key and a vault of format version 2. Otherwise it is a plain folder.
        Ok(transaction
            .put_protected(&name, &attributes)
            .or_else(|_| transaction.put_folder(&name, &attributes))
            .map(drop)?)
    }
}
