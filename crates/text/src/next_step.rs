//! The next step that a message advises.
//!
//! A library knows which operation would help, but not what the program around it calls that. So its messages
//! hold a [`NextStep`], and the program says how those are written.

use std::fmt::{self, Display};
use std::sync::OnceLock;

/// An operation that a person can ask for. It is shown in plain words, or as the program's command for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "`description` says what each is")]
pub enum NextStep {
    AcceptHead,
    Audit,
    ExportKey,
    Get,
    List,
    ListKeys,
    ListSnapshots,
    Log,
    Prune,
    Put,
    Recover,
    Remove,
    RepublishHead,
    RestoreFromFolder,
    Revert,
    RotateKeys,
    SetHold,
    SetParity,
    SetUp,
    Upgrade,
    AddNode,
    AddTenant,
    CheckTags,
    ClusterStatus,
    DrainNode,
    ExportControl,
    ImportControl,
    InviteTenant,
    ListAdminKeys,
    ListNodes,
    ListTenants,
    RebuildControl,
    RotateClusterKey,
    Scrub,
    Appeal,
    ContractStatus,
    MakeEscrowKey,
    Offer,
    Refund,
    Release,
}

static COMMANDS: OnceLock<fn(NextStep) -> &'static str> = OnceLock::new();

impl NextStep {
    /// Has all later messages name this program's commands. Only the first call counts.
    pub fn set_commands(command_of: fn(Self) -> &'static str) {
        COMMANDS.get_or_init(|| command_of);
    }

    /// The step as it is shown, with `arguments` after its command.
    pub fn with(self, arguments: impl Display) -> String {
        match COMMANDS.get() {
            Some(command_of) => format!("`{} {arguments}`", command_of(self)),
            None => self.description().to_owned(),
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::AcceptHead => "an acceptance of the cluster's head",
            Self::Audit => "an audit",
            Self::ExportKey => "an export of a kit",
            Self::Get => "a get",
            Self::List => "the vault's listing",
            Self::ListKeys => "the vault's list of keys",
            Self::ListSnapshots => "the vault's list of snapshots",
            Self::Log => "the vault's log",
            Self::Prune => "a prune",
            Self::Put => "a put",
            Self::Recover => "a recovery from a kit",
            Self::Remove => "a removal",
            Self::RepublishHead => "a republication of the heads",
            Self::RestoreFromFolder => "a restore from the data folder",
            Self::Revert => "a revert",
            Self::RotateKeys => "a rotation of the keys",
            Self::SetHold => "a change of the hold",
            Self::RotateClusterKey => "a rotation of the cluster's key",
            Self::ListAdminKeys => "the list of admin keys",
            Self::SetParity => "a change of the vault's parity",
            Self::SetUp => "a set-up",
            Self::Upgrade => "an upgrade of the vault",
            Self::AddNode => "the operator's request for a ticket",
            Self::AddTenant => "the operator's request for a new tenant",
            Self::CheckTags => "the operator's check of tags",
            Self::ClusterStatus => "the cluster's status",
            Self::DrainNode => "a drain of the node",
            Self::ExportControl => "an export of the control plane",
            Self::ImportControl => "an import of the control plane",
            Self::InviteTenant => "the operator's request for an invite",
            Self::ListNodes => "the list of nodes",
            Self::ListTenants => "the list of tenants",
            Self::RebuildControl => "a rebuild of the control plane",
            Self::Scrub => "a scrub",
            Self::Appeal => "an appeal",
            Self::ContractStatus => "the contract's status",
            Self::MakeEscrowKey => "the making of an escrow key",
            Self::Offer => "an offer",
            Self::Refund => "a refund",
            Self::Release => "a release of the secret",
        }
    }
}

impl Display for NextStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match COMMANDS.get() {
            Some(command_of) => write!(f, "`{}`", command_of(*self)),
            None => f.write_str(self.description()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_is_described_until_a_program_names_its_commands() {
        assert_eq!(format!("run {}", NextStep::Audit), "run an audit");
        assert_eq!(NextStep::Audit.with("--quick"), "an audit");
        NextStep::set_commands(|_| "tool check");
        assert_eq!(format!("run {}", NextStep::Audit), "run `tool check`");
        assert_eq!(NextStep::Audit.with("--quick"), "`tool check --quick`");
    }
}
