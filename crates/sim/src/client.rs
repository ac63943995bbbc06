//! A machine that runs a real client, and checks every result against the model.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use surety_client::{
    Attributes, AuditOptions, AuditReport, AuditStatus, Completeness, Data, Error, ErrorKind, GetOptions,
    Kit, KitOptions, ListOptions, Lock, Options, PruneOptions, Role, RotateOptions, Transaction, Vault,
};
use surety_env::sim::Process;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::journal::Journal;
use crate::machine::Machine;
use crate::model::History;
use crate::network::Network;
use crate::snapshots::Sets;

pub(crate) const HOME: &str = "/home";
/// The folder that snapshots are under.
const SETS: &str = "sets";
const NAMES_PER_DEVICE: usize = 3;
/// A tenant has few contents, so that puts often find their chunks stored, or just pruned.
const CONTENT_BYTES: [usize; 6] = [1, 300, 2500, 7000, 7000, 30_000];
/// No fault lasts a tenth of this, so an operation that takes longer is stuck.
const OPERATION_MAX: Duration = Duration::from_secs(1800);

/// What the devices of one tenant share.
pub(crate) struct Tenant {
    contents: Vec<Vec<u8>>,
    names: RefCell<BTreeMap<String, History>>,
    sets: Sets,
    /// The name, commit and content of each version that no prune may drop.
    locked: RefCell<Vec<(String, u64, usize)>>,
    /// A read key for each scope.
    scoped_kits: RefCell<BTreeMap<String, Kit>>,
}

impl Tenant {
    pub(crate) fn new(seed: u64) -> Rc<Self> {
        let mut rng = SmallRng::seed_from_u64(seed);
        let content = |bytes| {
            let mut content = vec![0; bytes];
            rng.fill_bytes(&mut content);
            content
        };
        Rc::new(Self {
            contents: CONTENT_BYTES.map(content).into(),
            names: RefCell::default(),
            sets: Sets::default(),
            locked: RefCell::default(),
            scoped_kits: RefCell::default(),
        })
    }

    fn history<T>(&self, name: &str, access: impl FnOnce(&mut History) -> T) -> T {
        access(self.names.borrow_mut().entry(name.to_owned()).or_default())
    }
}

/// Why an operation did not succeed.
pub(crate) enum Miss {
    /// The client has said so.
    Refused(Error),
    /// It gave a result that no fault excuses.
    Wrong(String),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        use ErrorKind::{Conflict, Expired, Failed, Interrupted, NoRoom, Unreachable};
        match error.kind() {
            Unreachable | Expired | Conflict | NoRoom | Failed | Interrupted => Self::Refused(error),
            kind => Self::Wrong(format!("{kind:?}: {error}")),
        }
    }
}

impl std::fmt::Display for Miss {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Refused(error) => error.fmt(f),
            Self::Wrong(message) => message.fmt(f),
        }
    }
}

pub(crate) struct Client {
    pub machine: Rc<Machine>,
    pub tenant: Rc<Tenant>,
    /// Otherwise it has an append key, and only adds.
    pub is_owner: bool,
    /// Whether it goes on to another operation after the one under way.
    pub is_working: Cell<bool>,
    rng: RefCell<SmallRng>,
    network: Arc<Network>,
    journal: Journal,
}

impl Client {
    pub(crate) fn new(
        machine: Rc<Machine>,
        tenant: Rc<Tenant>,
        is_owner: bool,
        seed: u64,
        network: Arc<Network>,
        journal: Journal,
    ) -> Rc<Self> {
        let rng = RefCell::new(SmallRng::seed_from_u64(seed));
        Rc::new(Self { machine, tenant, is_owner, is_working: Cell::new(false), rng, network, journal })
    }

    fn options(&self, process: &Process) -> Options {
        let mut options = Options::default()
            .with_disk(self.machine.disk.mount(process))
            .with_transport(self.network.attach(self.machine.host, process));
        options.timeout = Duration::from_secs(3);
        options
    }

    /// Runs `command` in a new process, at a time without faults, and waits for it.
    pub(crate) async fn run<T: 'static>(
        self: &Rc<Self>,
        command: impl AsyncFnOnce(Rc<Self>, Options) -> Result<T, Miss> + 'static,
    ) -> Result<T, String> {
        let (sender, outcome) = oneshot::channel();
        self.machine.start(|process| {
            let options = self.options(process);
            let client = Rc::clone(self);
            async move { drop(sender.send(timeout(OPERATION_MAX, command(client, options)).await)) }
        });
        let name = &self.machine.name;
        match outcome.await {
            Ok(Ok(outcome)) => outcome.map_err(|miss| format!("{name}, with no fault left: {miss}")),
            _ => Err(format!("{name} is stuck, with no fault left")),
        }
    }

    /// Starts a process that does one random operation after another, unless one is running.
    pub(crate) fn start(self: &Rc<Self>) {
        if self.machine.is_up() || !self.is_working.get() {
            return;
        }
        self.machine.start(|process| {
            let options = self.options(process);
            let client = Rc::clone(self);
            async move {
                let Some(vault) =
                    client.record("open", "", async { Ok(Vault::open(HOME, &options).await?) }).await
                else {
                    return;
                };
                while client.is_working.get() {
                    client.do_something(&vault).await;
                    sleep(Duration::from_millis(client.pick(600) as u64)).await;
                }
                vault.close().await;
            }
        });
    }

    fn pick(&self, choices: usize) -> usize {
        self.rng.borrow_mut().random_range(0..choices)
    }

    pub(crate) fn own_name(&self) -> String {
        format!("{}/{}", self.machine.name, self.pick(NAMES_PER_DEVICE))
    }

    async fn do_something(&self, vault: &Vault) {
        let name = self.own_name();
        let Tenant { sets, contents, .. } = &*self.tenant;
        match self.pick(27) {
            0..2 if self.is_owner => self.record("remove", &name, self.remove(vault, &name)).await,
            2..4 if self.is_owner => self.record("prune", "", prune(vault)).await,
            // As in a gateway, which takes writes while it prunes.
            4 if self.is_owner => {
                let writes = async {
                    for _ in 0..3 {
                        self.record("transact", &name, self.transact(vault, &name)).await;
                    }
                };
                tokio::join!(self.record("prune", "", prune(vault)), writes).0
            }
            5 if self.is_owner => {
                let percent = [0, 0, 10, 25, 50][self.pick(5)];
                self.record("parity", &percent.to_string(), async {
                    Ok(vault.set_parity(percent).await.map(drop)?)
                })
                .await
            }
            6..8 => {
                let mut options = AuditOptions::default();
                let kind = self.pick(3);
                options.quick = kind == 1;
                options.sketch = kind == 2;
                self.record("audit", "", audit(vault, &options)).await.map(drop)
            }
            8..13 => {
                let names = Vec::from_iter(self.tenant.names.borrow().keys().cloned());
                let name = names.get(self.pick(names.len() + 1)).unwrap_or(&name);
                self.record("get", name, self.get(vault, name)).await
            }
            13 if self.is_owner => {
                let mut options = RotateOptions::default();
                options.repack = self.pick(2) == 0;
                self.record("rotate", "", async { Ok(vault.rotate_keys(&options).await.map(drop)?) }).await
            }
            26 if self.is_owner => self.record("scope", "", self.make_scope(vault)).await,
            20..22 if self.is_owner => {
                self.record("forget", "", sets.forget(vault, self.pick(2) == 0, self.pick(2) == 0)).await
            }
            20.. => {
                let set = format!("{SETS}/{}", self.machine.name);
                self.record("backup", &set, sets.back_up(vault, &set, contents, self.pick(contents.len())))
                    .await
            }
            16 | 17 => self.record("image", &name, self.edit_image(vault, &name)).await,
            13..16 => self.record("transact", &name, self.transact(vault, &name)).await,
            _ => self.record("put", &name, self.put(vault, &name)).await,
        };
    }

    /// Enters an operation into the journal. A wrong result ends the run.
    async fn record<T>(
        &self,
        kind: &'static str,
        details: &str,
        operation: impl Future<Output = Result<T, Miss>>,
    ) -> Option<T> {
        let what = format!("{} {kind} {details}", self.machine.name);
        self.journal.note(format_args!("{what} begins"));
        let outcome = timeout(OPERATION_MAX, operation)
            .await
            .unwrap_or_else(|_| Err(Miss::Wrong("it is stuck".into())));
        match &outcome {
            Ok(_) => self.journal.note(format_args!("{what} is done")),
            Err(Miss::Refused(error)) => self.journal.note(format_args!("{what} has failed: {error}")),
            Err(Miss::Wrong(message)) => self.journal.fail(format_args!("{what}: {message}")),
        }
        self.journal.count_operation(kind, outcome.is_ok());
        outcome.ok()
    }

    pub(crate) async fn put(&self, vault: &Vault, name: &str) -> Result<(), Miss> {
        let content = self.pick(CONTENT_BYTES.len());
        self.tenant.history(name, |history| history.begin_write(Some(content)));
        let report = vault.put_reader(name, &self.tenant.contents[content][..]).await?;
        self.tenant.history(name, |history| history.acknowledge(report.commit));
        Ok(())
    }

    /// Gives one machine's names, or its set, keys of their own, while other devices may be writing there.
    async fn make_scope(&self, vault: &Vault) -> Result<(), Miss> {
        let names = Vec::from_iter(self.tenant.names.borrow().keys().cloned());
        let Some(name) = names.get(self.pick(names.len().max(1))) else { return Ok(()) };
        let machine = name.split('/').next().unwrap_or_default();
        let scope = if self.pick(2) == 0 { name.clone() } else { format!("{SETS}/{machine}") };
        let mut options = KitOptions::default();
        options.only = Some(scope.clone().into());
        let kit = vault.export_kit_with(Role::Read, &options).await?;
        self.tenant.scoped_kits.borrow_mut().entry(scope).or_insert(kit);
        Ok(())
    }

    /// Reads through each scope's key, in a home of its own. No other device may be at work.
    pub(crate) async fn read_scopes(&self, options: &Options) -> Result<(), Miss> {
        let kits = self.tenant.scoped_kits.borrow().clone();
        for (scope, kit) in kits {
            let home = format!("{HOME}-{}", self.pick(usize::MAX));
            let vault = Vault::recover(home, &kit, options).await?;
            if scope.starts_with(SETS) {
                self.tenant.sets.check(&vault, &scope, &self.tenant.contents).await?;
            } else {
                self.get(&vault, &scope).await?;
            }
            vault.close().await;
        }
        Ok(())
    }

    /// A put as the S3 gateway makes it: in one request, which the node and the home settle later.
    async fn transact(&self, vault: &Vault, name: &str) -> Result<(), Miss> {
        let content = self.pick(CONTENT_BYTES.len());
        self.tenant.history(name, |history| history.begin_write(Some(content)));
        let data = Data::from(self.tenant.contents[content].clone());
        let key = name.as_bytes().to_vec();
        let is_locked = self.pick(4) == 0;
        let write = move |transaction: &mut Transaction<'_>| {
            let commit = transaction.put(&key, &data, &Attributes::new())?;
            if is_locked {
                transaction.lock(&key, commit, &Lock::new("always", u64::MAX))?;
            }
            Ok::<_, Error>(commit)
        };
        let commit = match vault.objects().transact(write).await {
            // The name has a scope.
            Err(error) if error.kind() == ErrorKind::Denied => return Err(Miss::Refused(error)),
            other => other?,
        };
        self.tenant.history(name, |history| history.acknowledge(commit));
        self.tenant.locked.borrow_mut().extend(is_locked.then(|| (name.to_owned(), commit, content)));
        Ok(())
    }

    /// Makes a name an image. If it has content, pieces are moved out and back, which leaves that scattered and the same.
    async fn edit_image(&self, vault: &Vault, name: &str) -> Result<(), Miss> {
        let mut image = vault.open_image(name).await?;
        let contents = &self.tenant.contents;
        let old = image.retrieve(0..image.bytes()).await?;
        let content = match contents.iter().position(|content| *content == old) {
            Some(content) => content,
            None if old.is_empty() => {
                let content = self.pick(contents.len());
                image.insert(0, &contents[content]).map(|()| content)?
            }
            None => return Err(Miss::Wrong(format!("{name} has {} bytes that nobody wrote", old.len()))),
        };
        let bytes = &contents[content];
        for _ in 0..4 {
            let start = self.pick(bytes.len());
            let piece = &bytes[start..bytes.len().min(start + 50)];
            if self.pick(2) == 0 {
                image.modify(start as u64, piece)?;
            } else {
                image.delete(start as u64..(start + piece.len()) as u64)?;
                image.insert(start as u64, piece)?;
            }
        }
        self.tenant.history(name, |history| history.begin_write(Some(content)));
        let report = image.commit().await?;
        self.tenant.history(name, |history| history.acknowledge(report.commit));
        Ok(())
    }

    async fn remove(&self, vault: &Vault, name: &str) -> Result<(), Miss> {
        if self.read(vault, name, None).await?.is_none() {
            return Ok(());
        }
        self.tenant.history(name, |history| history.begin_write(None));
        match vault.remove(name, false).await {
            Ok(report) => self.tenant.history(name, |history| history.acknowledge(report.commit)),
            // A removal that had failed earlier has landed just now.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Which content a name has, after the commit `at` or now. Bytes that nobody wrote are wrong.
    async fn read(&self, vault: &Vault, name: &str, at: Option<u64>) -> Result<Option<usize>, Miss> {
        let mut options = GetOptions::default();
        options.at = at;
        let mut bytes = Vec::new();
        let outcome = vault.get_writer(name, &mut bytes, &options).await;
        let contents = &self.tenant.contents;
        match outcome {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) if contents.iter().any(|content| content.starts_with(&bytes)) => Err(error.into()),
            Ok(report) if matches!(report.completeness, Completeness::Unreadable(_)) => {
                Err(Miss::Wrong(format!("{:?}", report.completeness)))
            }
            _ => {
                let content = contents.iter().position(|content| *content == bytes);
                content
                    .map(Some)
                    .ok_or_else(|| Miss::Wrong(format!("{name} has {} bytes that nobody wrote", bytes.len())))
            }
        }
    }

    async fn get(&self, vault: &Vault, name: &str) -> Result<(), Miss> {
        let floor = self.tenant.history(name, |history| history.begin_read());
        let value = self.read(vault, name, None).await?;
        self.tenant
            .history(name, |history| history.end_read(floor, value))
            .map_err(|wrong| Miss::Wrong(format!("{name}: {wrong}")))
    }

    /// Reads every name, the version before it, every locked one and every snapshot. No other device may be at work.
    pub(crate) async fn read_all(&self, vault: &Vault) -> Result<(), Miss> {
        let names = Vec::from_iter(self.tenant.names.borrow().keys().cloned());
        for name in &names {
            self.get(vault, name).await?;
            if let Some((commit, content)) = self.tenant.history(name, |history| history.previous_version())
                && self.read(vault, name, Some(commit)).await? != Some(content)
            {
                return Err(Miss::Wrong(format!(
                    "{name} has lost its version of commit {commit}, which prunes keep"
                )));
            }
        }
        let locked = self.tenant.locked.borrow().clone();
        for (name, commit, content) in locked {
            if self.read(vault, &name, Some(commit)).await? != Some(content) {
                return Err(Miss::Wrong(format!("{name} has lost its locked version of commit {commit}")));
            }
        }
        self.tenant.sets.check(vault, "", &self.tenant.contents).await?;
        let mut options = ListOptions::default();
        options.recursive = true;
        let is_known = |name: &[u8]| {
            name.starts_with(SETS.as_bytes()) || names.iter().any(|known| known.as_bytes().starts_with(name))
        };
        match vault.list("", &options).await?.items.iter().find(|item| !is_known(&item.name)) {
            Some(item) => Err(Miss::Wrong(format!("nobody wrote {}", item.name.escape_ascii()))),
            None => Ok(()),
        }
    }
}

pub(crate) async fn prune(vault: &Vault) -> Result<(), Miss> {
    let mut options = PruneOptions::default();
    options.keep_last = Some(2);
    Ok(vault.prune(&options).await.map(drop)?)
}

/// The injector always spares a copy, so an audit may have to mend blocks but never finds one lost.
pub(crate) async fn audit(vault: &Vault, options: &AuditOptions) -> Result<AuditStatus, Miss> {
    judge(&vault.audit(options).await?)
}

pub(crate) fn judge(report: &AuditReport) -> Result<AuditStatus, Miss> {
    match report.status {
        AuditStatus::Intact | AuditStatus::Agrees | AuditStatus::Repaired => Ok(report.status),
        _ => Err(Miss::Wrong(format!(
            "the audit says {:?}: {:?}, {:?}",
            report.status, report.findings, report.copies
        ))),
    }
}
