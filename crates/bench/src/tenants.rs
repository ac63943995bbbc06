//! Many tenants, without three processes for each.

use std::path::{Path, PathBuf};

use surety_client::{Invite, Options, Vault};
use surety_protocol::admin::{AdminKey, AdminReply, AdminRequest};
use surety_protocol::token::Token;
use surety_protocol::{Reply, Request};
use surety_sketch::Params;
use surety_transport::Link;
use tokio::task::JoinSet;

use crate::Result;

const AT_ONCE: usize = 4;

#[derive(clap::Args)]
pub struct Tenants {
    admin_key: PathBuf,
    count: usize,
}

impl Tenants {
    #[tokio::main]
    pub async fn run(self) -> Result {
        let AdminKey(credentials) = AdminKey::read(&self.admin_key)?;
        let link = Link::new(&credentials, Link::DEFAULT_TIMEOUT)?;
        let mut running = JoinSet::<Result>::new();
        for _ in 0..self.count {
            let name = format!("tenant-{:x}", rand::random::<u64>());
            // Small blocks and tables, so that ten thousand fit on a small disk.
            let params = Params::new(4096, 16, 32_768, rand::random())?;
            let request = AdminRequest::AddTenant { name: name.clone(), params, quota_bytes: None };
            let Reply::Admin(AdminReply::Invite(invite)) = link.call(&Request::Admin(request)).await? else {
                return Err("a new tenant got no invite".into());
            };
            let invite = Invite::parse(&invite.to_text())?;
            running.spawn(async move { store_one_file(name.as_ref(), &invite).await });
            if running.len() == AT_ONCE {
                running.join_next().await.transpose()?.transpose()?;
            }
        }
        running.join_all().await.into_iter().collect()
    }
}

async fn store_one_file(home: &Path, invite: &Invite) -> Result {
    let vault = Vault::setup(home, invite, &Options::default()).await?;
    vault.put_reader("file", &b"a small file"[..]).await?;
    vault.close().await;
    Ok(std::fs::remove_dir_all(home)?)
}
