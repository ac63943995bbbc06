//! How the cluster's keys are stored: sealed for each member, so that the control plane alone gives none away.
//!
//! They are part of the layout. So a change of members and of keys is one write, every node has a copy, and a control plane
//! that has gone back to an earlier state gets the newest again. A member that leaves takes what it knew with it, so the
//! same change adds a new key.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use surety_env::fresh_bytes;
use surety_proof::{Envelope, PublicKey, SecretKey};
use surety_protocol::{Certificate, Code, Successor};
use surety_text::NextStep;

use crate::error::{Result, refuse};
use crate::{Authority, Cluster, Layout};

/// If more tickets than this are unused, the oldest stop working.
const TICKETS_MAX: usize = Layout::NODES_MAX;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SealedKeys {
    successors: Vec<Successor>,
    /// All of the cluster's keys end to end, sealed for the newest of them.
    all: Envelope,
    /// The newest key, sealed for each member.
    members: Vec<Envelope>,
    /// The same for each ticket that has not been used.
    tickets: Vec<Envelope>,
}

fn seal(holder: PublicKey, bytes: Vec<u8>) -> Result<Envelope> {
    let sealed = Envelope::seal(holder, bytes, fresh_bytes());
    sealed.map_or_else(|| refuse(Code::Invalid, format!("{holder} is not a key")), Ok)
}

/// An envelope with `key` for each of `holders`. Those of `known` are for the same key.
fn envelopes(
    key: &SecretKey,
    holders: impl Iterator<Item = PublicKey>,
    known: &[Envelope],
) -> Result<Vec<Envelope>> {
    let for_holder = |holder| match known.iter().find(|envelope| envelope.holder == holder) {
        Some(envelope) => Ok(envelope.clone()),
        None => seal(holder, key.0.to_vec()),
    };
    holders.map(for_holder).collect()
}

impl SealedKeys {
    fn open(&self, certificate: &Certificate, holder: &SecretKey) -> Option<Authority> {
        let public = holder.public();
        let own = self.members.iter().chain(&self.tickets).find(|envelope| envelope.holder == public)?;
        let all = self.all.open(&SecretKey(own.open(holder)?.try_into().ok()?))?;
        let mut keys = all.as_chunks().0.iter().copied().map(SecretKey);
        // Anyone can make an envelope, so the keys count only if they follow from the cluster's first.
        if Successor::lineage(certificate, &self.successors)?
            != Vec::from_iter(keys.clone().map(|key| key.public()))
        {
            return None;
        }
        let first = keys.next()?;
        Some(Authority {
            first,
            certificate: certificate.clone(),
            later: keys.zip(self.successors.clone()).collect(),
        })
    }

    fn ticket_holders(&self) -> impl Iterator<Item = PublicKey> {
        self.tickets.iter().map(|envelope| envelope.holder)
    }
}

impl Layout {
    /// Whether the cluster's keys are sealed. In a cluster of release 1 they are not until the first rotation.
    pub fn has_sealed_keys(&self) -> bool {
        self.keys.is_some()
    }

    /// The CA of the cluster's newest key, if that is not its first.
    pub fn successor(&self) -> Option<&Certificate> {
        self.keys.as_ref()?.successors.last().map(|successor| &successor.certificate)
    }

    /// The cluster's CA, for `holder`: a member's key or a ticket's.
    pub fn authority(&self, cluster: &Cluster, holder: &SecretKey) -> Result<Authority> {
        let opened = match &self.keys {
            Some(keys) => keys.open(cluster.certificate(), holder),
            None => cluster.plain_authority(),
        };
        let next = format!("join with a new ticket from {}, and an empty folder", NextStep::AddNode);
        opened.map_or_else(
            || {
                refuse(
                    Code::Denied,
                    format!("the cluster's key is not sealed for this node, or has been rotated since this ticket was made; {next}"),
                )
            },
            Ok,
        )
    }

    /// Seals `authority` for the members and for `tickets`, and for nobody else.
    pub(crate) fn seal_keys(&mut self, authority: &Authority, tickets: Vec<PublicKey>) -> Result<()> {
        let newest = authority.newest();
        let successors = authority.successors();
        let same = self.keys.take().filter(|keys| keys.successors == successors);
        let keys = [&authority.first].into_iter().chain(authority.later.iter().map(|(key, _)| key));
        let (all, known_members, known_tickets) = match same {
            Some(SealedKeys { all, members, tickets, .. }) => (all, members, tickets),
            None => (seal(newest.public(), keys.flat_map(|key| key.0).collect())?, Vec::new(), Vec::new()),
        };
        let members = envelopes(newest, self.nodes.values().map(|member| member.key), &known_members)?;
        let tickets = envelopes(newest, tickets.into_iter().rev().take(TICKETS_MAX).rev(), &known_tickets)?;
        self.keys = Some(SealedKeys { successors, all, members, tickets });
        self.is_version_2 = true;
        Ok(())
    }

    /// Gives the cluster a new key, as the member with the key `by`. Tickets stop working, since a thief may have made them.
    pub fn rotate_key(&mut self, cluster: &Cluster, by: &SecretKey) -> Result<()> {
        let authority = self.authority(cluster, by)?;
        if authority.later.len() >= Successor::COUNT_MAX {
            return refuse(
                Code::Invalid,
                "the cluster has had 1,000 keys, which is the most; copy the vaults to a new one",
            );
        }
        self.seal_keys(&authority.rotated()?, Vec::new())
    }

    /// Lets the holder of `ticket` open the keys, as the member with the key `by`.
    pub fn add_ticket(&mut self, cluster: &Cluster, by: &SecretKey, ticket: PublicKey) -> Result<()> {
        let Some(keys) = &self.keys else { return Ok(()) };
        let tickets = keys.ticket_holders().chain([ticket]).collect();
        self.seal_keys(&self.authority(cluster, by)?, tickets)
    }

    /// Lets `change` add and remove members, and seals the keys to match. `by` is a member's key from before, or a
    /// ticket's, which is then used up.
    pub fn change_members(
        &mut self,
        cluster: &Cluster,
        by: &SecretKey,
        change: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let Some(keys) = self.keys.clone() else { return change(self) };
        let mut authority = self.authority(cluster, by)?;
        change(self)?;
        let members = BTreeSet::from_iter(self.nodes.values().map(|member| member.key));
        // Once the cluster has had the most keys, it gets no new one, so that a failed node can still be replaced.
        let has_room = authority.later.len() < Successor::COUNT_MAX;
        if has_room && keys.members.iter().any(|envelope| !members.contains(&envelope.holder)) {
            authority = authority.rotated()?;
        }
        let used = by.public();
        self.seal_keys(&authority, keys.ticket_holders().filter(|holder| *holder != used).collect())
    }
}

#[cfg(test)]
mod tests {
    use surety_protocol::encode;
    use surety_protocol::peer::NodeId;

    use super::*;
    use crate::Member;

    fn key(number: u8) -> SecretKey {
        SecretKey([number; 32])
    }

    fn member(number: u8) -> Member {
        Member::new(key(number).public())
    }

    #[test]
    fn members_and_open_tickets_follow_a_removal_and_the_removed_node_and_its_ticket_do_not() {
        let first = Authority::generate().unwrap();
        let cluster = Cluster::new(first.certificate().clone(), 1);
        let mut layout = Layout::new(member(1), 1, 1);
        layout.seal_keys(&first, Vec::new()).unwrap();
        let [used, open] = [12, 13];
        for ticket in [used, open] {
            layout.add_ticket(&cluster, &key(1), key(ticket).public()).unwrap();
        }
        let mut change = |by, change: fn(&mut Layout) -> bool| {
            let checked =
                |layout: &mut Layout| if change(layout) { Ok(()) } else { refuse(Code::Failed, "no change") };
            layout.change_members(&cluster, &key(by), checked).unwrap();
            layout.clone()
        };
        assert_eq!(change(used, |layout| layout.add(member(2))).authority(&cluster, &key(2)).unwrap(), first);

        let layout = change(2, |layout| layout.remove(NodeId(2)));
        let second = layout.authority(&cluster, &key(1)).unwrap();
        assert_eq!((&second.first, second.later.len()), (&first.first, 1));
        assert_eq!(
            [1, open, 2, used].map(|holder| layout.authority(&cluster, &key(holder)).is_ok()),
            [true, true, false, false]
        );
        let stored = encode(&(&layout, &cluster));
        assert!(!stored.windows(32).any(|bytes| bytes == first.first.0 || bytes == second.newest().0));
    }

    #[test]
    fn keys_that_do_not_follow_from_the_first_are_not_taken() {
        let [real, forged] = [(); 2].map(|()| Authority::generate().unwrap());
        let mut layout = Layout::new(member(1), 1, 1);
        layout.seal_keys(&forged.rotated().unwrap(), Vec::new()).unwrap();
        assert!(layout.authority(&Cluster::new(real.certificate().clone(), 1), &key(1)).is_err());
    }
}
