//! The operators' keys.

use surety_proof::PublicKey;
use surety_protocol::admin::AdminKeyInfo;
use surety_protocol::{Code, check_label};
use surety_text::NextStep;

use crate::Txn;
use crate::error::{Result, refuse};
use crate::grants::{Grant, admin_revoked, grant_key, use_key};
use crate::rows::{Attempt, Rows};

/// The most admin keys that a cluster can have had. Revoked ones count too, because each node's recovery
/// file lists them all.
const KEYS_MAX: usize = 1000;

fn label_key(key: PublicKey) -> String {
    format!("label/{}", key.to_hex())
}

/// The operators' keys.
#[derive(Clone, Debug)]
pub struct Admins {
    rows: Rows,
}

impl Admins {
    pub(crate) fn new(rows: Rows) -> Self {
        Self { rows }
    }

    /// Lets a key in, unless it is known in any way. A revoked one stays out.
    pub async fn admit(&self, key: PublicKey) -> Result<()> {
        self.rows
            .commit(Txn::default().expect(&grant_key(key), 0).put(&grant_key(key), &Grant::Admin))
            .await
            .map(drop)
    }

    /// Lets a further key in, as the key `by` asks. The same call may be repeated.
    pub async fn add(&self, by: PublicKey, key: PublicKey, label: Option<&str>) -> Result<()> {
        label.map_or(Ok(()), check_label)?;
        if self.all().await?.len() >= KEYS_MAX {
            return refuse(
                Code::Invalid,
                format!("the cluster has had {KEYS_MAX} admin keys; use one of those"),
            );
        }
        let attempt = || async {
            let txn =
                self.while_admitted(by).await?.expect(&grant_key(key), 0).put(&grant_key(key), &Grant::Admin);
            match self.rows.read(&grant_key(key)).await?.0 {
                None => Ok(Attempt::Commit(txn.put(&label_key(key), &label), ())),
                Some(Grant::Admin) => Ok(Attempt::Done(())),
                Some(_) => refuse(Code::Invalid, "the key is in use; make a new one"),
            }
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Shuts a key out for good, as the key `by` asks. No key can do that to itself, so one is always left.
    pub async fn revoke(&self, by: PublicKey, key: PublicKey) -> Result<()> {
        if by == key {
            return refuse(
                Code::Invalid,
                "an admin key cannot revoke itself; add another, and revoke this one with that",
            );
        }
        let attempt = || async {
            match self.rows.read(&grant_key(key)).await?.0 {
                Some(Grant::Admin | Grant::RevokedAdmin) => Ok(Attempt::Commit(
                    self.while_admitted(by).await?.put(&grant_key(key), &Grant::RevokedAdmin),
                    (),
                )),
                _ => refuse(
                    Code::Invalid,
                    format!("there is no admin key {key}; see {}", NextStep::ListAdminKeys),
                ),
            }
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Takes a node's word that a key was revoked.
    pub(crate) async fn shut_out(&self, key: PublicKey) -> Result<()> {
        self.rows.commit(Txn::default().put(&grant_key(key), &Grant::RevokedAdmin)).await.map(drop)
    }

    async fn while_admitted(&self, key: PublicKey) -> Result<Txn> {
        match self.rows.read(&grant_key(key)).await? {
            (Some(Grant::Admin), revision) => Ok(Txn::default().expect(&grant_key(key), revision)),
            _ => admin_revoked(key),
        }
    }

    /// Each key, and whether it is revoked. It reads every grant.
    pub(crate) async fn all(&self) -> Result<Vec<(PublicKey, bool)>> {
        let mut all = Vec::new();
        self.rows
            .for_each_row("grant/", |row| {
                if let Ok(grant @ (Grant::Admin | Grant::RevokedAdmin)) = row.decode() {
                    let key = row.key.strip_prefix("grant/").and_then(PublicKey::from_hex);
                    all.extend(key.map(|key| (key, matches!(grant, Grant::RevokedAdmin))));
                }
                Ok(())
            })
            .await?;
        Ok(all)
    }

    /// All of them, the revoked ones too.
    pub async fn list(&self) -> Result<Vec<AdminKeyInfo>> {
        let mut infos = Vec::new();
        for (key, revoked) in self.all().await? {
            let label = self.rows.read::<Option<String>>(&label_key(key)).await?.0.flatten();
            infos.push(AdminKeyInfo {
                key,
                label,
                last_use: self.rows.read(&use_key(key)).await?.0,
                revoked,
            });
        }
        Ok(infos)
    }
}
