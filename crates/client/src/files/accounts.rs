//! The names of this machine's users and groups.

use std::collections::HashMap;

use crate::files::acl::{Account, Acl, is_acl};
use crate::index::op::Entry;

/// A vault can name any number of accounts. No more answers than this are remembered.
const REMEMBERED_MAX: usize = 1 << 16;
const NAME_BYTES_MAX: usize = 255;
/// For each of users and groups. An ACL's further ids are stored as numbers alone.
const NAMES_PER_ENTRY_MAX: usize = 100;

/// Remembers what the system has answered, since each question may cross a network.
#[derive(Default)]
pub(crate) struct Accounts {
    names: HashMap<(Account, u32), Option<String>>,
    ids: HashMap<(Account, String), Option<u32>>,
}

impl Accounts {
    fn name_of(&mut self, account: Account, id: u32) -> Option<&str> {
        if self.names.len() >= REMEMBERED_MAX {
            self.names.clear();
        }
        let ask = || {
            let name = match account {
                Account::User => uzers::get_user_by_uid(id)?.name().to_owned(),
                Account::Group => uzers::get_group_by_gid(id)?.name().to_owned(),
            };
            name.into_string().ok().filter(|name| name.len() <= NAME_BYTES_MAX)
        };
        self.names.entry((account, id)).or_insert_with(ask).as_deref()
    }

    fn id_of(&mut self, account: Account, name: &str) -> Option<u32> {
        if self.ids.len() >= REMEMBERED_MAX {
            self.ids.clear();
        }
        let ask = || match account {
            Account::User => Some(uzers::get_user_by_name(name)?.uid()),
            Account::Group => Some(uzers::get_group_by_name(name)?.gid()),
        };
        *self.ids.entry((account, name.to_owned())).or_insert_with(ask)
    }

    /// Enters the names of the entry's owner and group, and of those in its ACLs.
    pub(crate) fn add_names(&mut self, entry: &mut Entry) {
        let mut ids = vec![(Account::User, entry.uid), (Account::Group, entry.gid)];
        let acls = entry.extras.xattrs.iter().filter(|(name, _)| is_acl(name));
        for mut acl in acls.filter_map(|(_, value)| Acl::parse(value)) {
            ids.extend(acl.ids().map(|(account, id)| (account, *id)));
        }
        for (account, id) in ids {
            let names =
                if account == Account::User { &mut entry.extras.users } else { &mut entry.extras.groups };
            if names.len() < NAMES_PER_ENTRY_MAX && names.iter().all(|(known, _)| *known != id) {
                names.extend(self.name_of(account, id).map(|name| (id, name.to_owned())));
            }
        }
    }

    /// Changes each id in `entry` to the one that its name has here. One without a known name stays.
    pub(crate) fn localize(&mut self, entry: &mut Entry) {
        let extras = &mut entry.extras;
        let mut localize = |account, id: &mut u32| {
            let names = if account == Account::User { &extras.users } else { &extras.groups };
            if let Some((_, name)) = names.iter().find(|(stored, _)| stored == id)
                && self.name_of(account, *id) != Some(name)
                && let Some(local) = self.id_of(account, name)
            {
                *id = local;
            }
        };
        localize(Account::User, &mut entry.uid);
        localize(Account::Group, &mut entry.gid);
        for (_, value) in extras.xattrs.iter_mut().filter(|(name, _)| is_acl(name)) {
            if let Some(mut acl) = Acl::parse(value) {
                acl.ids().for_each(|(account, id)| localize(account, id));
                *value = acl.to_bytes().into();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::op::Content;

    #[test]
    fn an_id_follows_its_name_and_stays_where_that_is_unknown() {
        let mut entry = Entry { uid: 4321, gid: 4322, ..Entry::new(Content::Folder) };
        entry.extras.users = vec![(4321, "root".into())];
        entry.extras.groups = vec![(4322, "no such\0group".into())];
        Accounts::default().localize(&mut entry);
        assert_eq!((entry.uid, entry.gid), (0, 4322));
    }
}
