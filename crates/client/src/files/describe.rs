//! From a local file's metadata to an entry, in the vault's format.

use rustix::fs::Statx;
use rustix::io::Errno;
use surety_text::{NextStep, printable};

use crate::files::accounts::Accounts;
use crate::files::acl::{self, ACCESS_ACL, is_acl};
use crate::files::xattrs::Holder;
use crate::heads::chain::Format;
use crate::index::op::{Content, Entry, Extras, XATTR_BYTES_MAX, xattr_bytes};

pub(super) struct Describer {
    pub format: Format,
    accounts: Accounts,
    /// Names whose extended attributes version 1 has no room for.
    stripped: u64,
}

pub(super) struct Described {
    pub entry: Entry,
    /// What of its metadata could not be read, for people.
    pub faults: Vec<String>,
}

impl Describer {
    pub(super) fn new(format: Format) -> Self {
        Self { format, accounts: Accounts::default(), stripped: 0 }
    }

    /// `holder` is `None` for a file that is known to have no extended attributes.
    pub(super) fn describe(
        &mut self,
        stat: &Statx,
        content: Content,
        holder: Option<&Holder<'_>>,
    ) -> Described {
        let mut entry = Entry {
            content,
            mode: stat.stx_mode & 0o7777,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            modified: (stat.stx_mtime.tv_sec, stat.stx_mtime.tv_nsec),
            attributes: Default::default(),
            extras: Extras::default(),
        };
        let faults = holder.map(|holder| read_xattrs(holder, &mut entry)).unwrap_or_default();
        if self.format == Format::Two {
            self.accounts.add_names(&mut entry);
            return Described { entry, faults };
        }
        let xattrs = std::mem::take(&mut entry.extras.xattrs);
        self.stripped += u64::from(!xattrs.is_empty());
        if let Some(access) = xattrs.get(serde_bytes::Bytes::new(ACCESS_ACL)) {
            entry.mode = acl::mode_without(access, entry.mode);
        }
        Described { entry, faults: Vec::new() }
    }

    pub(super) fn warn_of_stripped(&self) {
        if self.stripped > 0 {
            tracing::warn!(
                "this vault's format has no extended attributes or ACLs, so those of {} names are not stored; run {}",
                self.stripped,
                NextStep::Upgrade
            );
        }
    }
}

/// Returns what is left out. If that may be the ACL, only the owner keeps access.
fn read_xattrs(holder: &Holder<'_>, entry: &mut Entry) -> Vec<String> {
    let mut names = match holder.names() {
        Ok(names) => names,
        // It has just been removed, and is stored as it was seen.
        Err(Errno::NOENT) => return Vec::new(),
        Err(error) => {
            entry.mode &= 0o7700;
            return vec![format!("its extended attributes cannot be listed: {error}")];
        }
    };
    // Those that decide about access get the room first.
    names.sort_by_key(|name| (!is_acl(name), !name.starts_with(b"security.")));
    let mut faults = Vec::new();
    let mut room = XATTR_BYTES_MAX;
    for name in names {
        let cause = match holder.get(&name) {
            Err(Errno::NODATA | Errno::NOENT) => continue,
            Err(error) => error.to_string(),
            Ok(value) if xattr_bytes(&name, &value) > room => "a file can have 512 KiB of them".to_owned(),
            Ok(value) => {
                room -= xattr_bytes(&name, &value);
                entry.extras.xattrs.insert(name.into(), value.into());
                continue;
            }
        };
        if name == ACCESS_ACL {
            entry.mode &= 0o7700;
        }
        faults.push(format!("its attribute {} is left out: {cause}", printable(&name)));
    }
    faults
}
