//! The Surety SDK: a tenant's encrypted vault on a cluster that has to prove that it holds it.
//!
//! - [`Vault`] stores files and streams under names, with versions.
//! - [`Snapshots`] makes, restores and forgets backups of them.
//! - [`Image`] changes one of them in place.
//! - [`Objects`] has the same names as a flat map, with transactions that share commits.
//! - [`Blocks`] is the layer under all: the seven operations of *Dynamic Accountable Storage*.
//!
//! All keep their keys, their sketch and a cache in a folder, the *home*. They need a tokio
//! runtime. Dropping any future here is safe: the work stops soon after, and a change has then
//! been committed whole or not at all. A get that is dropped leaves the files that it had finished.
//!
//! ```no_run
//! # async fn example() -> Result<(), surety_client::Error> {
//! use surety_client::{AuditOptions, GetOptions, Invite, Options, Vault};
//!
//! let vault = Vault::setup("home", &Invite::read("invite.txt")?, &Options::default()).await?;
//! vault.put_reader("notes/hello.txt", &b"hello"[..]).await?;
//! println!("{:?}", vault.audit(&AuditOptions::default()).await?.status);
//! let mut text = Vec::new();
//! vault.get_writer("notes/hello.txt", &mut text, &GetOptions::default()).await?;
//! # Ok(())
//! # }
//! ```

mod access;
mod blocks;
mod device;
mod enroll;
mod error;
mod files;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod heads;
mod hold;
mod housekeeping;
mod image;
mod index;
mod keys;
#[doc(hidden)]
pub mod local;
mod objects;
mod offline;
mod options;
mod platform;
mod raw_blocks;
mod receipt;
mod remote;
mod repair;
mod root;
mod rotation;
mod scoping;
mod session;
mod snapshots;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod synthetic;
mod vault;

pub use access::{KeyInfo, KitOptions};
pub use bytes::Bytes;
pub use error::{Error, ErrorKind};
pub use files::affected::AffectedFile;
pub use files::audit::{AuditOptions, AuditReport, AuditStatus};
pub use files::difference::{ChangeKind, Difference};
pub use files::edit::{EditReport, Moment, RevertReport};
pub use files::get::{GetOptions, GetReport};
pub use files::image::changes::ChangeList;
pub use files::image::compare::CompareReport;
pub use files::list::{Completeness, Item, ItemKind, ListOptions, Listing, Log};
pub use files::proof::RangeProof;
pub use files::prune::{Dropped, Held, HoldReason, PruneOptions, PruneReport};
pub use files::put::{PutOptions, PutReport};
pub use files::splice::Edit;
pub use files::status::Status;
pub use files::update_proof::UpdateProof;
pub use files::{Problem, ProblemKind};
pub use hold::{HeldCommit, Hold};
pub use image::Image;
pub use index::marks::{Lock, Marks};
pub use index::op::{Action, Changes, Commit};
pub use index::upgrade::UpgradeReport;
pub use keys::kit::{Invite, Kit};
pub use objects::data::Data;
pub use objects::transaction::Transaction;
pub use objects::view::{Attributes, Object, View};
pub use objects::{Objects, Pieces};
pub use options::{Options, Progress, SetupOptions};
pub use raw_blocks::Blocks;
pub use receipt::Receipt;
pub use receipt::verify::{ProofVerdict, Shown};
pub use repair::challenge::Findings;
pub use repair::copies::CopyReport;
pub use repair::levels::Parity;
pub use repair::sample::Retrievability;
pub use root::Root;
pub use rotation::{RotateOptions, RotateReport};
pub use snapshots::{
    BackupOptions, Checksum, CopiedSnapshot, CopyOptions, CopyOutcome, ForgetOptions, ForgetReport,
    KeepReason, Match, Period, Policy, RestoreOptions, Results, Snapshot, SnapshotList, SnapshotName,
    Snapshots, Time, Verdict,
};
#[cfg(feature = "mount")]
pub use snapshots::{Mount, MountOptions};
pub use surety_protocol::Role;
pub use surety_protocol::ScrubReport;
pub use surety_sketch::{BlockId, RangeTree};
pub use surety_transport::Traffic;
pub use vault::Vault;
