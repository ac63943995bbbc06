//! Setting a device up for a vault in a folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use surety_bucket::BucketUrl;
use surety_client::local::{Whereabouts, check_vacant, in_folder};
use surety_client::{Invite, Kit, Options, Vault};
use surety_env::{RealDisk, fresh_u64};
use surety_node::{LocalFolder, NodeError, Platform, Settings, rebuild_from_bucket};
use surety_protocol::admin::{AdminReply, AdminRequest};
use surety_protocol::token::Token;
use surety_sketch::Params;
use surety_transport::Quic;

use crate::Common;
use crate::admin::{Operator, unexpected};
use crate::failure::{Exit, Failure, Outcome};
use crate::local::has_node;

/// What the folder's node calls its one tenant.
const TENANT: &str = "local";

/// Sets a node up in `dir`, or finishes that. Returns the invite to its vault, and the options that reach it.
pub(super) async fn create(
    home: &Path,
    dir: PathBuf,
    blocks: Option<BucketUrl>,
    common: &Common,
    options: &Options,
) -> Outcome<(Invite, Options)> {
    check_home(home, &dir)?;
    let shown = dir.display();
    let taken = || {
        Failure::new(
            Exit::Failed,
            format!("{shown} already has a vault; open it with --recover KIT, or name an empty folder"),
        )
    };
    let mut settings = Settings::new(&dir);
    settings.init = true;
    settings.blocks = blocks;
    let folder = common.folders.add(settings);
    folder.host().await.map_err(|error| match error {
        NodeError::Busy(_) => taken(),
        NodeError::Occupied(_) => Failure::new(
            Exit::Failed,
            format!("{shown} is not empty; name an empty folder, or a new one in it"),
        ),
        other => other.into(),
    })?;
    let operator = Operator::local(&folder, common).await?;
    let invited = async {
        let AdminReply::Tenants(tenants) = operator.call(AdminRequest::Tenants).await? else {
            return unexpected();
        };
        let request = match &tenants[..] {
            [] => {
                AdminRequest::AddTenant { name: TENANT.into(), params: default_params()?, quota_bytes: None }
            }
            [tenant] if tenant.name == TENANT && !tenant.enrolled => AdminRequest::Invite(TENANT.into()),
            _ => return Err(taken()),
        };
        let AdminReply::Invite(invite) = operator.call(request).await? else { return unexpected() };
        Ok(Invite::parse(&invite.to_text())?)
    };
    let invite = invited.await;
    operator.link.close().await;
    Ok((invite?, in_folder(options, dir.clone(), Arc::new(folder))))
}

/// `path` without links, as far as it exists.
fn real(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolve = |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.clone())
}

fn check_home(home: &Path, dir: &Path) -> Outcome<()> {
    if real(home).starts_with(real(dir)) {
        let why = format!(
            "the home is in {}, so the keys would lie beside the data; name another --home",
            dir.display()
        );
        return Err(Failure::new(Exit::Usage, why));
    }
    Ok(check_vacant(home)?)
}

fn default_params() -> Outcome<Params> {
    Params::new(Params::DEFAULT_BLOCK_BYTES.into(), Params::DEFAULT_DELTA, Params::DEFAULT_BETA, fresh_u64())
        .map_err(|error| Failure::new(Exit::Failed, error))
}

/// Sets `home` up by a kit, wherever its vault is. With `blocks`, a folder that is lost is first rebuilt from them.
pub(super) async fn recover(
    home: &Path,
    kit: &Kit,
    blocks: Option<BucketUrl>,
    common: &Common,
    options: &Options,
) -> Outcome<Vault> {
    let Whereabouts { dir: remembered, credentials } = Whereabouts::of_kit(kit)?;
    let Some(dir) = common.local_dir(remembered)? else {
        return match blocks {
            Some(_) => Err(Failure::new(
                Exit::Usage,
                "--blocks needs the folder to rebuild; name it with --local DIR",
            )),
            None => Ok(Vault::recover(home, kit, options).await?),
        };
    };
    // The folder may be on another machine, which serves it.
    let is_served = credentials.addresses.iter().any(|address| *address != LocalFolder::ADDRESS.to_string());
    if is_served && common.local.is_none() && blocks.is_none() && !has_node(&dir) {
        return Vault::recover(home, kit, options).await.map_err(|error| {
            let failure = Failure::from(error);
            let hint = if failure.exit == Exit::Unreachable {
                "; if the vault is a folder on this machine, name it with --local DIR"
            } else {
                ""
            };
            Failure::new(failure.exit, failure.message + hint)
        });
    }
    check_home(home, &dir)?;
    let mut settings = Settings::new(&dir);
    if let Some(url) = &blocks {
        let platform = Platform::new(Arc::new(RealDisk), Arc::new(Quic));
        rebuild_from_bucket(&dir, url, &platform, Some(&credentials.authority)).await?;
    }
    settings.blocks = blocks;
    let folder = common.folders.add(settings);
    folder.open(&credentials).await?;
    Ok(Vault::recover(home, kit, &in_folder(options, dir, Arc::new(folder))).await?)
}
