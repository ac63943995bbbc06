//! The file layer.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use surety_env::Bucket;
use surety_text::NextStep;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::access::{KitOptions, describe_keys, export_kit, label_key, labels, revoke_key};
use crate::device::Device;
use crate::enroll::{Ticket, enroll};
use crate::error::Result;
use crate::files::audit::audit;
use crate::files::edit::{Moment, RevertReport, remove, revert};
use crate::files::get::{get_path, get_stream};
use crate::files::image::compare::compare;
use crate::files::image::editor::Editor;
use crate::files::list::{list, log};
use crate::files::parity::set_parity;
use crate::files::proof::prove;
use crate::files::prune::prune;
use crate::files::put::{put_stream, put_tree};
use crate::files::scan::Source;
use crate::files::splice::{Spliced, splice};
use crate::files::status::status;
use crate::files::update_proof::prove_update;
use crate::files::{name as checked, resolve, scope, target};
use crate::hold::{HeldCommit, Hold, held_commits, rewind, set_hold};
use crate::index::upgrade::upgrade;
use crate::offline::{NodeStores, temporary_home};
use crate::platform::pipe;
use crate::receipt::draft::prepare_for_signer;
use crate::repair::levels::check_percent;
use crate::rotation::{RotateOptions, RotateReport, require_newest_secrets, rotate};
use crate::session::Session;
use crate::{
    AuditOptions, AuditReport, Blocks, CompareReport, Edit, EditReport, GetOptions, GetReport, Image, Invite,
    KeyInfo, Kit, ListOptions, Listing, Log, Objects, Options, Parity, PruneOptions, PruneReport, PutOptions,
    PutReport, RangeProof, RangeTree, Role, Root, SetupOptions, Snapshots, Status, Traffic, UpdateProof,
    UpgradeReport, objects,
};

/// A tenant's files, as one device sees them. Clones share the connection.
///
/// A name is any bytes, with `/` between its parts. Where a method takes a name and all that is
/// under it, the empty name is the whole vault. Every method starts from the newest commit.
#[derive(Clone)]
pub struct Vault {
    device: Arc<Device>,
    objects: Arc<objects::Shared>,
    enrolment: Traffic,
}

impl Vault {
    /// Makes the keys of a new vault in the folder `home`, and spends `invite` on it.
    ///
    /// The keys are nowhere else. Keep a kit from [`Self::export_kit`] on another machine.
    pub async fn setup(home: impl AsRef<Path>, invite: &Invite, options: &Options) -> Result<Self> {
        Self::setup_with(home, invite, &SetupOptions::default(), options).await
    }

    /// As [`Self::setup`], with public tags or parity.
    pub async fn setup_with(
        home: impl AsRef<Path>,
        invite: &Invite,
        setup: &SetupOptions,
        options: &Options,
    ) -> Result<Self> {
        check_percent(setup.parity_percent)?;
        let vault =
            Self::enrolled(home.as_ref(), Ticket::Invite(invite.clone(), setup.clone()), options).await?;
        if setup.parity_percent > 0 {
            vault.set_parity(setup.parity_percent).await.map_err(|error| {
                let percent = setup.parity_percent;
                error.kind().because(format!(
                    "the vault is set up, but has no parity yet: {error}; run {}",
                    NextStep::SetParity.with(percent)
                ))
            })?;
        }
        Ok(vault)
    }

    /// Makes the folder `home` another device of the vault that `kit` is for.
    pub async fn recover(home: impl AsRef<Path>, kit: &Kit, options: &Options) -> Result<Self> {
        Self::enrolled(home.as_ref(), Ticket::Kit(kit.clone()), options).await
    }

    async fn enrolled(home: &Path, ticket: Ticket, options: &Options) -> Result<Self> {
        let enrolment = enroll(home.to_owned(), ticket, options.clone()).await?;
        Ok(Self { enrolment, ..Self::open(home, options).await? })
    }

    /// Opens the vault in the folder `home`. It connects when it first needs to.
    pub async fn open(home: impl AsRef<Path>, options: &Options) -> Result<Self> {
        Ok(Self::of(Device::open(home.as_ref().to_owned(), options).await?))
    }

    fn of(device: Arc<Device>) -> Self {
        Self { device, objects: Arc::new(objects::Shared::new()), enrolment: Traffic::default() }
    }

    /// Opens the vault that `kit` is for in nodes' data folders, with no node. It can be listed and restored
    /// as with a read key. Nothing is written to the folders, and the index goes into a temporary one.
    pub async fn open_folders(folders: &[impl AsRef<Path>], kit: &Kit, options: &Options) -> Result<Self> {
        Self::open_stores(folders, Vec::new(), kit, options).await
    }

    /// As [`Self::open_folders`], with nodes' buckets too. It is no part of the SDK.
    #[doc(hidden)]
    pub async fn open_stores(
        folders: &[impl AsRef<Path>],
        buckets: Vec<Arc<dyn Bucket>>,
        kit: &Kit,
        options: &Options,
    ) -> Result<Self> {
        let folders = folders.iter().map(|folder| folder.as_ref().to_owned()).collect();
        Ok(Self::of(Device::offline(NodeStores { folders, buckets }, kit.keys()?.clone(), options).await?))
    }

    /// Ends the reading of [`crate::Pieces`], waits for operations that were dropped to clean up, and hangs up.
    pub async fn close(&self) {
        self.objects.end_streams();
        self.device.close().await;
    }

    /// The block layer of the same vault.
    pub fn blocks(&self) -> Blocks {
        Blocks(Arc::clone(&self.device))
    }

    /// The backups in the same vault.
    pub fn snapshots(&self) -> Snapshots {
        Snapshots(Arc::clone(&self.device))
    }

    /// The same names as a flat map, for a server of many small requests.
    pub fn objects(&self) -> Objects {
        Objects { device: Arc::clone(&self.device), shared: Arc::clone(&self.objects) }
    }

    /// What this device's key may do.
    pub fn role(&self) -> Role {
        self.device.session.keyring.keys.role()
    }

    /// The name that this device's key is limited to, if any.
    pub fn only(&self) -> Option<&[u8]> {
        self.device.session.keyring.keys.scope.as_ref().map(|scope| &scope.name[..])
    }

    /// This device's key, as in a [`KeyInfo`].
    pub fn key_name(&self) -> String {
        self.device.session.keyring.keys.device.key.to_string()
    }

    /// Names the vault and its cluster. It is the same on every device, and in every receipt.
    pub async fn fingerprint(&self) -> Result<[u8; 32]> {
        self.device
            .run(|session| {
                Ok(session.keyring.subject(Default::default()).fingerprint(&session.keyring.cluster_key))
            })
            .await
    }

    /// The blocks that this home's audits have found lost. It asks no node.
    pub async fn known_losses(&self) -> Result<RangeTree> {
        self.device.run(|session| Ok(session.home.seen()?.lost)).await
    }

    /// Before a contract that goes by the cluster's key `key`: checks that the cluster has it, and has signed all deeds with it.
    #[doc(hidden)]
    pub async fn prepare_for_signer(&self, key: [u8; 32]) -> Result<()> {
        self.device.run(move |session| prepare_for_signer(session, &surety_proof::PublicKey(key))).await
    }

    /// The seed of the tenant's key for contracts. Every owner's device has the same, and other roles have none.
    #[doc(hidden)]
    pub fn contract_seed(&self) -> Option<[u8; 32]> {
        let secret = self.device.session.keyring.keys.owner_secret.as_ref();
        secret.map(|secret| blake3::derive_key("surety 2 escrow key", &secret.0))
    }

    /// What has been sent and received since opening.
    pub fn traffic(&self) -> Traffic {
        let mut traffic = self.enrolment;
        traffic += self.device.session.remote.link.traffic();
        traffic
    }

    /// Makes `name` mirror the file or tree at `path`, in one commit. It reads only files that have
    /// changed since this home last put them, and uploads only chunks that the vault lacks.
    pub async fn put_path(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<[u8]>,
        options: &PutOptions,
    ) -> Result<PutReport> {
        let path = path.as_ref().to_owned();
        let name = name.as_ref().to_vec();
        let options = options.clone();
        self.device
            .run(move |session| {
                let name = target(&name, !path.is_file() && !options.image)?;
                put_tree(session, &Source::new(&[path], &name)?, &options, None)
            })
            .await
    }

    /// Makes `name` a file with all that `reader` gives. If the reader fails, nothing is committed.
    pub async fn put_reader(
        &self,
        name: impl AsRef<[u8]>,
        reader: impl AsyncRead + Unpin,
    ) -> Result<PutReport> {
        let name = target(name.as_ref(), false)?;
        pipe::feed(reader, |source| {
            self.device.run(move |session| put_stream(session, &name, source, None, false))
        })
        .await
    }

    /// Makes a new version of a file, with `insert` in place of `delete` bytes at `offset`.
    pub async fn splice(
        &self,
        name: impl AsRef<[u8]>,
        offset: u64,
        delete: u64,
        insert: impl AsyncRead + Unpin,
    ) -> Result<PutReport> {
        let name = name.as_ref().to_vec();
        pipe::feed(insert, |source| {
            self.device.run(move |session| {
                Ok(splice(session, &resolve(session, &name, checked)?, vec![(offset, delete, source)])?
                    .report)
            })
        })
        .await
    }

    /// Makes a new version of a file by many edits, in one pass and one commit. They must not overlap.
    pub async fn splice_many(&self, name: impl AsRef<[u8]>, edits: &[Edit]) -> Result<PutReport> {
        self.splice_then(name.as_ref(), edits, |_, _, _, spliced| Ok(spliced.report)).await
    }

    /// As [`Self::splice_many`]. It also gives the old root, and a proof by which its holder checks the new one.
    pub async fn splice_with_proof(
        &self,
        name: impl AsRef<[u8]>,
        edits: &[Edit],
    ) -> Result<(PutReport, Root, UpdateProof)> {
        self.splice_then(name.as_ref(), edits, |session, name, edits, spliced| {
            let proof = prove_update(session, name, edits, &spliced).map_err(|error| {
                error
                    .kind()
                    .because(format!("commit {} is stored, but has no proof: {error}", spliced.report.commit))
            })?;
            Ok((spliced.report, Root(spliced.old), proof))
        })
        .await
    }

    async fn splice_then<T: Send + 'static>(
        &self,
        name: &[u8],
        edits: &[Edit],
        finish: fn(&Session, &[u8], &[Edit], Spliced) -> Result<T>,
    ) -> Result<T> {
        let name = name.to_vec();
        let edits = Edit::in_order(edits)?;
        self.device
            .run(move |session| {
                let name = resolve(session, &name, checked)?;
                let steps = edits.iter().map(|edit| (edit.offset, edit.delete, &edit.insert[..])).collect();
                finish(session, &name, &edits, splice(session, &name, steps)?)
            })
            .await
    }

    /// The newest version of the file `name`, or an empty one if there is none, to be changed in place.
    pub async fn open_image(&self, name: impl AsRef<[u8]>) -> Result<Image> {
        let name = target(name.as_ref(), false)?;
        let editor = self.device.run(move |session| Editor::open(session, name)).await?;
        Ok(Image { device: Arc::clone(&self.device), editor })
    }

    /// Fetches the file `name` as it was after the commit `at`, or is now, and compares it with the file or block device at `path`.
    pub async fn compare(
        &self,
        name: impl AsRef<[u8]>,
        at: Option<u64>,
        path: impl AsRef<Path>,
    ) -> Result<CompareReport> {
        let name = name.as_ref().to_vec();
        let path = path.as_ref().to_owned();
        self.device.run(move |session| compare(session, &resolve(session, &name, checked)?, at, &path)).await
    }

    /// Restores `name`, and all under it, as `dest`, durably. Look at the report's `problems` and `completeness`.
    pub async fn get_path(
        &self,
        name: impl AsRef<[u8]>,
        dest: impl AsRef<Path>,
        options: &GetOptions,
    ) -> Result<GetReport> {
        let name = name.as_ref().to_vec();
        let dest = dest.as_ref().to_owned();
        let options = options.clone();
        self.device.run(move |session| get_path(session, &name, &dest, &options)).await
    }

    /// Writes a file, or a range of it, to `writer`. Every byte is verified before it is written;
    /// after an error, what was written is a true beginning.
    pub async fn get_writer(
        &self,
        name: impl AsRef<[u8]>,
        writer: impl AsyncWrite + Unpin,
        options: &GetOptions,
    ) -> Result<GetReport> {
        let name = name.as_ref().to_vec();
        let options = options.clone();
        pipe::drain(writer, |sink| {
            self.device
                .run(move |session| get_stream(session, &name, &options, &mut |bytes| sink.send(bytes)))
        })
        .await
    }

    /// A page of what is in the folder `name`, or the one item if it is no folder.
    pub async fn list(&self, name: impl AsRef<[u8]>, options: &ListOptions) -> Result<Listing> {
        let name = name.as_ref().to_vec();
        let options = options.clone();
        self.device.run(move |session| list(session, &resolve(session, &name, scope)?, &options)).await
    }

    /// The commits that changed `name` or something under it, the newest first.
    pub async fn log(&self, name: impl AsRef<[u8]>) -> Result<Log> {
        let name = name.as_ref().to_vec();
        self.device.run(move |session| log(session, &resolve(session, &name, scope)?)).await
    }

    /// Removes a name, and if `recursive` all under it. Old versions stay until a prune.
    pub async fn remove(&self, name: impl AsRef<[u8]>, recursive: bool) -> Result<EditReport> {
        let name = name.as_ref().to_vec();
        self.device.run(move |session| remove(session, &name, recursive)).await
    }

    /// Makes `name`, and all under it, what it was after the commit `at`.
    pub async fn revert(&self, name: impl AsRef<[u8]>, at: u64) -> Result<EditReport> {
        Ok(self.revert_to(name, Moment::Commit(at), false).await?.edit)
    }

    /// As [`Self::revert`], also to a time. With `allow_missing`, it goes on without what prunes have dropped since.
    pub async fn revert_to(
        &self,
        name: impl AsRef<[u8]>,
        moment: Moment,
        allow_missing: bool,
    ) -> Result<RevertReport> {
        let name = name.as_ref().to_vec();
        self.device
            .run(move |session| revert(session, &resolve(session, &name, scope)?, moment, allow_missing))
            .await
    }

    /// Drops old versions for good, and frees their space.
    pub async fn prune(&self, options: &PruneOptions) -> Result<PruneReport> {
        let options = options.clone();
        self.device.run(move |session| prune(session, &options)).await
    }

    /// Gives every block `percent` of parity, from 5 to 100, or with 0 takes all parity away. Levels
    /// that are worn are encoded again. If it is stopped, the next call goes on from there.
    pub async fn set_parity(&self, percent: u8) -> Result<Parity> {
        self.device.run(move |session| set_parity(session, percent)).await
    }

    /// Has the node prove that it holds the vault, and mends what can be mended. Damage is not an
    /// error: it is in the report.
    pub async fn audit(&self, options: &AuditOptions) -> Result<AuditReport> {
        let options = options.clone();
        self.device.run(move |session| audit(session, &options)).await
    }

    /// Moves the vault to the newest format, in one small commit. Older releases then refuse it.
    pub async fn upgrade(&self) -> Result<UpgradeReport> {
        self.device
            .run(|session| {
                let _writing = session.writing.lock();
                upgrade(&session.indexer)
            })
            .await
    }

    /// The vault at a glance.
    pub async fn status(&self) -> Result<Status> {
        self.device.run(status).await
    }

    /// The root of a file after the commit `at`, or the newest, and one proof for all of `ranges`.
    pub async fn prove(
        &self,
        name: impl AsRef<[u8]>,
        at: Option<u64>,
        ranges: &[Range<u64>],
    ) -> Result<(Root, RangeProof)> {
        let name = name.as_ref().to_vec();
        let ranges = ranges.to_vec();
        self.device.run(move |session| prove(session, &resolve(session, &name, checked)?, at, &ranges)).await
    }

    /// Adds a key with `role` to the vault, and returns its kit.
    pub async fn export_kit(&self, role: Role) -> Result<Kit> {
        self.export_kit_with(role, &KitOptions::default()).await
    }

    /// As [`Self::export_kit`], with a label or a scope.
    pub async fn export_kit_with(&self, role: Role, options: &KitOptions) -> Result<Kit> {
        let options = options.clone();
        self.device.run(move |session| export_kit(session, role, &options)).await
    }

    /// Gives a label to a key that has none.
    pub async fn label_key(&self, key: &str, label: &str) -> Result<()> {
        let key = key.to_owned();
        let label = label.to_owned();
        self.device.run(move |session| label_key(session, &key, &label)).await
    }

    /// The labels of the vault's keys, by the keys' names. Any key that reads may ask.
    pub async fn key_labels(&self) -> Result<BTreeMap<String, String>> {
        self.device.run(labels).await
    }

    /// Makes new data and audit secrets for all that is stored from now on, and hands them to the keys that are not revoked.
    pub async fn rotate_keys(&self, options: &RotateOptions) -> Result<RotateReport> {
        let options = options.clone();
        self.device.run(move |session| rotate(session, &options)).await
    }

    /// Checks that a kit is let in and can read its vault's newest commit, as far as its role may. It leaves no home behind.
    pub async fn check_kit(kit: &Kit, options: &Options) -> Result<Status> {
        let home = temporary_home()?;
        let vault = Self::recover(home.path(), kit, options).await?;
        let check = async {
            vault.device.run(require_newest_secrets).await?;
            vault.status().await
        };
        let status = check.await;
        vault.close().await;
        status
    }

    /// The vault's hold. It reads no commit.
    pub async fn hold(&self) -> Result<Option<Hold>> {
        self.device.run(|session| Ok(session.remote.welcome()?.hold.map(Hold::of))).await
    }

    /// Has the cluster keep what is pruned for this long. A shorter hold counts only once the present one has gone by.
    pub async fn set_hold(&self, length: Duration) -> Result<Option<Hold>> {
        self.device.run(move |session| set_hold(session, length)).await
    }

    /// The commits that [`Self::rewind`] can go back to, the oldest first. It takes the recovery kit.
    pub async fn held_commits(&self) -> Result<Vec<HeldCommit>> {
        self.device.run(held_commits).await
    }

    /// Makes the vault what it was after `commit`, with all that has been pruned since. It takes the recovery kit,
    /// and a hold that reaches back that far. Returns the new commit.
    pub async fn rewind(&self, commit: u64) -> Result<u64> {
        self.device.run(move |session| rewind(session, commit)).await
    }

    /// The vault's keys, the oldest first.
    pub async fn keys(&self) -> Result<Vec<KeyInfo>> {
        self.device.run(describe_keys).await
    }

    /// Shuts a key out, also of open connections. `key` is its name or its label.
    pub async fn revoke_key(&self, key: &str) -> Result<()> {
        let key = key.to_owned();
        self.device.run(move |session| revoke_key(session, &key)).await
    }

    /// After a rollback: publishes again the heads that the cluster has lost. Returns the newest
    /// commit. An audit then mends or names the blocks that were lost with them.
    pub async fn republish_head(&self) -> Result<u64> {
        self.device.run(|session| session.heads.republish()).await
    }

    /// After a rollback: forgets the heads that this home has seen, and takes the cluster's.
    /// Returns its newest commit.
    pub async fn accept_head(&self) -> Result<u64> {
        self.device.run(|session| session.heads.accept()).await
    }
}

impl std::fmt::Debug for Vault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Vault").field(&self.device.session.home).finish()
    }
}
