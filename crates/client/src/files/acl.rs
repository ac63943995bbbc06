//! POSIX ACLs, as Linux keeps them in extended attributes.
//!
//! ```text
//! version 4 | for each rule: tag 2 | rights 2 | id 4
//! ```
//!
//! On a file with an ACL, the group bits of the mode are the ACL's *mask*, and not what the group may do.

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

pub(crate) fn is_acl(xattr: &[u8]) -> bool {
    xattr == ACCESS_ACL || xattr == DEFAULT_ACL
}

/// Whose number an id is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Account {
    User,
    Group,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    tag: u16,
    id: u32,
    rights: u16,
}

#[derive(Debug)]
pub(crate) struct Acl(Vec<Rule>);

impl Acl {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let (rules, []) = bytes.strip_prefix(&HEADER)?.as_chunks::<8>() else { return None };
        let rule = |&[t0, t1, r0, r1, id @ ..]: &[u8; 8]| Rule {
            tag: u16::from_le_bytes([t0, t1]),
            rights: u16::from_le_bytes([r0, r1]) & 7,
            id: u32::from_le_bytes(id),
        };
        Some(Self(rules.iter().map(rule).collect()))
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut rules = self.0.clone();
        rules.sort_unstable();
        let mut bytes = HEADER.to_vec();
        for Rule { tag, id, rights } in rules {
            bytes.extend(tag.to_le_bytes().into_iter().chain(rights.to_le_bytes()).chain(id.to_le_bytes()));
        }
        bytes
    }

    /// As `getfacl -n` writes it.
    pub(crate) fn to_text(&self) -> String {
        let line = |Rule { tag, id, rights }: &Rule| {
            let whom = match *tag {
                OWNER => "user:".to_owned(),
                USER => format!("user:{id}"),
                OWNING_GROUP => "group:".to_owned(),
                GROUP => format!("group:{id}"),
                MASK => "mask:".to_owned(),
                _ => "other:".to_owned(),
            };
            let letters = [(4, 'r'), (2, 'w'), (1, 'x')]
                .map(|(bit, letter)| if rights & bit == 0 { '-' } else { letter });
            format!("{whom}:{}\n", String::from_iter(letters))
        };
        self.0.iter().map(line).collect()
    }

    /// The users and groups that it names.
    pub(crate) fn ids(&mut self) -> impl Iterator<Item = (Account, &mut u32)> {
        self.0.iter_mut().filter_map(|rule| match rule.tag {
            USER => Some((Account::User, &mut rule.id)),
            GROUP => Some((Account::Group, &mut rule.id)),
            _ => None,
        })
    }

    /// What all rules with one of `tags` allow.
    fn least(&self, tags: &[u16]) -> u16 {
        let mask = self.0.iter().find(|rule| rule.tag == MASK).map_or(7, |rule| rule.rights);
        let allowed = |rule: &Rule| if rule.tag == OTHER { rule.rights } else { rule.rights & mask };
        self.0.iter().filter(|rule| tags.contains(&rule.tag)).fold(7, |least, rule| least & allowed(rule))
    }

    /// The mode for a file that cannot have this ACL. It gives nobody more than the ACL did. A user that the ACL
    /// names may or may not be in the owning group, so that user's rule limits both the group's bits and others'.
    pub(crate) fn mode_without(&self, mode: u16) -> u16 {
        mode & (0o7700 | self.least(&[USER, OWNING_GROUP]) << 3 | self.least(&[USER, GROUP, OTHER]))
    }

    /// For a file that has another group than it had: neither group's members gain. Returns what others may do now.
    pub(crate) fn disown_group(&mut self) -> u16 {
        let group = self.least(&[OWNING_GROUP, GROUP, OTHER]);
        let other = self.least(&[OWNING_GROUP, OTHER]);
        for rule in &mut self.0 {
            match rule.tag {
                OWNING_GROUP => rule.rights = group,
                OTHER => rule.rights = other,
                _ => {}
            }
        }
        other
    }
}

/// As [`Acl::mode_without`], for the bytes of an ACL. Where they are not understood, only the owner keeps access.
pub(crate) fn mode_without(acl: &[u8], mode: u16) -> u16 {
    Acl::parse(acl).map_or(mode & 0o7700, |acl| acl.mode_without(mode))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acl(rules: &[(u16, u16)]) -> Acl {
        Acl(rules.iter().map(|&(tag, rights)| Rule { tag, rights, id: 7 }).collect())
    }

    #[test]
    fn the_mask_does_not_become_the_groups_rights() {
        let acl = acl(&[(OWNER, 6), (USER, 6), (OWNING_GROUP, 0), (MASK, 6), (OTHER, 0)]);
        assert_eq!(mode_without(&acl.to_bytes(), 0o2660), 0o2600);
        assert_eq!(acl.to_text(), "user::rw-\nuser:7:rw-\ngroup::---\nmask::rw-\nother::---\n");
    }

    #[test]
    fn someone_who_was_shut_out_stays_out() {
        let shutting_out = |tag| acl(&[(OWNER, 6), (tag, 0), (OWNING_GROUP, 4), (MASK, 4), (OTHER, 4)]);
        assert_eq!([USER, GROUP].map(|tag| shutting_out(tag).mode_without(0o644)), [0o600, 0o640]);
        assert_eq!(mode_without(b"nonsense", 0o644), 0o600);
    }

    #[test]
    fn another_owning_group_gets_no_more_than_others_had() {
        let mut acl = acl(&[(OWNER, 6), (USER, 6), (OWNING_GROUP, 6), (MASK, 6), (OTHER, 4)]);
        assert_eq!(acl.disown_group(), 4);
        assert_eq!(acl.to_text(), "user::rw-\nuser:7:rw-\ngroup::r--\nmask::rw-\nother::r--\n");
    }
}
