//! The command for each step that a library's message can advise.

use surety_text::NextStep;

pub(crate) fn command_of(step: NextStep) -> &'static str {
    match step {
        NextStep::AcceptHead => "surety head accept",
        NextStep::Audit => "surety audit",
        NextStep::ExportKey => "surety key export",
        NextStep::Get => "surety get",
        NextStep::List => "surety ls",
        NextStep::ListKeys => "surety key list",
        NextStep::ListSnapshots => "surety snapshots",
        NextStep::Log => "surety log",
        NextStep::Prune => "surety prune",
        NextStep::Put => "surety put",
        NextStep::Recover => "surety init --recover",
        NextStep::Remove => "surety rm",
        NextStep::RepublishHead => "surety head republish",
        NextStep::RestoreFromFolder => "surety get / DEST --from DIR --kit FILE",
        NextStep::SetParity => "surety parity",
        NextStep::SetUp => "surety init",
        NextStep::Upgrade => "surety upgrade",
        NextStep::AddNode => "surety admin node add",
        NextStep::AddTenant => "surety admin tenant add",
        NextStep::CheckTags => "surety admin tenant check-tags",
        NextStep::ClusterStatus => "surety admin status",
        NextStep::DrainNode => "surety admin node drain",
        NextStep::ExportControl => "surety admin control export",
        NextStep::ImportControl => "surety admin control import",
        NextStep::InviteTenant => "surety admin tenant invite",
        NextStep::ListNodes => "surety admin node list",
        NextStep::ListTenants => "surety admin tenant list",
        NextStep::RebuildControl => "surety admin control rebuild --from DIR",
        NextStep::Scrub => "surety admin scrub --wait",
        NextStep::Appeal => "surety escrow appeal",
        NextStep::ContractStatus => "surety escrow status",
        NextStep::MakeEscrowKey => "surety escrow key",
        NextStep::Offer => "surety escrow offer",
        NextStep::Refund => "surety escrow refund",
        NextStep::Release => "surety escrow release",
    }
}
