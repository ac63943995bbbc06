//! Letting devices in: the first by an invite, the others by kits.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use surety_env::{block_on, fill_fresh, fresh_bytes};
use surety_proof::SecretKey;
use surety_proof::public::TagSecret;
use surety_protocol::{Credentials, DeviceCert, Reply, Request, Role};
use surety_transport::{Link, LinkError, Traffic};

use crate::error::{ErrorKind, Result, unexpected};
use crate::keys::kit::{Invite, Keys, Kit, Secret};
use crate::platform::home::{Home, KeyFile};
use crate::{Options, SetupOptions};

fn redirected(credentials: &Credentials, options: &Options) -> Credentials {
    let addresses = if options.nodes.is_empty() { &credentials.addresses } else { &options.nodes };
    let successor = credentials.successor.clone().filter(|_| !options.accept_old_cluster_key);
    Credentials { addresses: addresses.clone(), successor, ..credentials.clone() }
}

pub(crate) fn link(credentials: &Credentials, options: &Options) -> Result<Link> {
    let link = Link::over(&*options.transport, &redirected(credentials, options), options.timeout)?;
    Ok(link.limited(options.upload_rate, options.download_rate))
}

/// What a device is let in by.
pub(crate) enum Ticket {
    Invite(Invite, SetupOptions),
    Kit(Kit),
}

/// Makes `dir` the home of a vault. Returns the traffic that this took.
pub(crate) async fn enroll(dir: PathBuf, ticket: Ticket, options: Options) -> Result<Traffic> {
    surety_env::spawn_blocking(move || {
        options.disk.ensure_dir(&dir)?;
        let home = Home::new(dir, options.disk.clone());
        let _lock = home.lock("init")?;
        let unfinished = home.require_vacant()?;
        let ask = |credentials: &Credentials, request: Request| {
            let link = Link::over(&*options.transport, credentials, options.timeout)?;
            let reply = block_on(link.call(&request));
            block_on(link.close());
            reply.map(|reply| (reply, link.traffic()))
        };
        let (keys, traffic) = match ticket {
            Ticket::Kit(kit) => {
                let keys = Keys {
                    credentials: redirected(&kit.keys()?.credentials, &options),
                    ..kit.keys()?.clone()
                };
                keys.public_tags()?;
                let (_, traffic) = ask(&keys.credentials, Request::Hello)?;
                (keys, traffic)
            }
            Ticket::Invite(Invite(invite), setup) => {
                // The keys are on disk before the invite is spent, so a crash cannot lose both.
                let earlier = unfinished.map(|file| file.keys).filter(|keys| keys.tenant == invite.tenant);
                if earlier.as_ref().is_some_and(|keys| keys.tag_key.is_some() != setup.public_tags) {
                    let how = if setup.public_tags { "without" } else { "with" };
                    return ErrorKind::Exists.fail(format!(
                        "setting up {} was begun {how} --public-tags; finish it that way, or name another folder with --home",
                        home.dir.display()
                    ));
                }
                let mut file =
                    KeyFile { keys: earlier.unwrap_or_else(|| first_keys(&invite, &setup)), enrolled: false };
                home.save_keys(&file)?;
                let credentials = redirected(&invite.credentials, &options);
                let Keys { owner, device, tag_key, .. } = file.keys.clone();
                match ask(&credentials, Request::Enroll { owner, device, tag_key }) {
                    Ok((Reply::Certified(certificate), traffic)) => {
                        file.keys.credentials =
                            Credentials { certificate, key: file.keys.credentials.key, ..credentials };
                        (file.keys, traffic)
                    }
                    Ok(_) => return unexpected(),
                    Err(LinkError::Refused(refusal)) if refusal.code == surety_protocol::Code::Denied => {
                        return home.discard_keys().and(Err(LinkError::Refused(refusal).into()));
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        };
        let local_dir = options.local_dir.map(|dir| dir.into_os_string().into_vec().into());
        home.save_keys(&KeyFile { keys: Keys { local_dir, ..keys }, enrolled: true })?;
        Ok(traffic)
    })
    .await?
}

fn first_keys(invite: &surety_protocol::Invite, setup: &SetupOptions) -> Keys {
    let tag_secret = setup.public_tags.then(|| TagSecret::generate(fill_fresh));
    let owner = SecretKey(fresh_bytes());
    let key = SecretKey(fresh_bytes());
    Keys {
        tenant: invite.tenant,
        params: invite.params,
        device: DeviceCert::new(&owner, invite.tenant, key.public(), Role::Owner),
        credentials: Credentials { key, ..invite.credentials.clone() },
        owner: owner.public(),
        tip: Default::default(),
        owner_secret: Some(owner),
        data: Some(Secret(surety_env::fresh_bytes())),
        audit: Some(Secret(surety_env::fresh_bytes())),
        tag_key: tag_secret.as_ref().map(TagSecret::key),
        tag_secret,
        began_in_version_2: true,
        local_dir: None,
        is_recovery: false,
        epochs: Default::default(),
        scope: None,
    }
}
