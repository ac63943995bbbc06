//! `surety escrow status`, and what each move prints.

use data_encoding::HEXLOWER;
use serde_json::json;
use surety_escrow::{Amount, Cover, Escrow, Party, Payment, Stage, Status};
use surety_text::printable;

use crate::console::{Console, count, tell, time};
use crate::failure::{Exit, Outcome};

fn coins(amount: Amount) -> String {
    format!("{} sat", amount.to_sat())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Detail {
    /// After a move, which has already checked the evidence.
    Brief,
    /// The evidence is checked, and people see the terms and the entries too.
    Full,
}

pub(super) fn show(escrow: &Escrow, now: u64, detail: Detail, console: &mut Console) -> Outcome {
    let is_checked = detail == Detail::Brief;
    let terms = escrow.terms();
    let Status { stage, lock, outpoint, owed, payments, entries } = escrow.status(now, is_checked);
    let Stage { name, account, turn, by, from } = stage;
    let deadlines = terms.deadlines;
    let id = HEXLOWER.encode(&escrow.id().0[..16]);
    let (descriptor, address) = lock.unzip();
    let cover = if terms.cover == Cover::Term { "term" } else { "challenge" };
    let parties = [Party::Provider, Party::Tenant, Party::Arbiter]
        .map(|party| (party.to_string(), terms.card(party).signer.to_string()));
    let payment = |Payment { txid, amount, due }: &Payment| json!({ "txid": txid.to_string(), "sat": amount.to_sat(), "due": time(*due) });
    console.fields(json!({
        "contract": id, "network": terms.network.to_string(), "cover": cover, "commit": terms.vault.tip.number,
        "deposit_sat": terms.deposit.to_sat(), "price_msat": terms.price.0,
        "mended_price_msat": terms.mended_price.unwrap_or(terms.price).0, "step_seconds": deadlines.step_seconds,
        "fund_by": time(deadlines.fund_by), "until": time(deadlines.until), "timelock": time(deadlines.timelock),
        "keys": serde_json::Map::from_iter(parties.iter().map(|(party, key)| (party.clone(), key.as_str().into()))),
        "descriptor": descriptor, "address": address, "outpoint": outpoint.map(|outpoint| outpoint.to_string()),
        "stage": name, "account": account, "turn": turn.map(|(party, _)| party.to_string()),
        "moves": turn.map_or(&[][..], |(_, commands)| commands), "by": by.map(time), "from": from.map(time),
        "owed": owed.as_ref().map(|(bits, amount, address)| json!({ "bits": bits, "sat": amount.to_sat(), "address": address })),
        "payments": Vec::from_iter(payments.iter().map(payment)),
        "entries": Vec::from_iter(entries.iter().map(|(at, party, name)| json!({ "time": time(*at), "party": party.to_string(), "move": name }))),
    }));

    let policy = escrow.wallet_policy();
    console.fields(json!({
        "wallet_policy": policy.map(|policy| json!({ "template": policy.template, "keys": policy.keys, "index": policy.index })),
    }));
    if escrow.lacks_wallet_policy() {
        tell(
            "warning: no hardware wallet can sign for this deposit, because the keys fit no wallet policy (BIP 388). \
             Before any money moves, check that both wallets can, or begin again with keys such as [ORIGIN]XPUB/**.",
        );
    }

    let mut lines = Vec::new();
    if detail == Detail::Full {
        let step = humantime::format_duration(std::time::Duration::from_secs(deadlines.step_seconds));
        let until = time(deadlines.until);
        let timelock = time(deadlines.timelock);
        lines.push(("contract", format!("{id}, for one {cover}, from commit {} on", terms.vault.tip.number)));
        lines.push((
            "terms",
            format!(
                "a deposit of {} on {}; {} for each damaged bit{}",
                coins(terms.deposit),
                terms.network,
                terms.price,
                terms.mended_price.map(|price| format!(", and {price} if it was mended")).unwrap_or_default()
            ),
        ));
        lines
            .push(("deadlines", format!("claims until {until}; {step} for each reply; timelock {timelock}")));
        lines.push(("keys", parties.map(|(party, key)| format!("{party} {key}")).join(", ")));
        lines.extend(descriptor.map(|descriptor| ("descriptor", descriptor)));
        lines.extend(
            policy.map(|policy| ("policy", format!("{}, at index {}", policy.template, policy.index))),
        );
        lines.extend(
            entries.iter().map(|(at, party, name)| ("entry", format!("{} {party}: {name}", time(*at)))),
        );
    }
    match (outpoint, address) {
        (Some(outpoint), _) => {
            lines.push(("deposit", format!("{outpoint}, by the provider's word; check it on the chain")))
        }
        (None, Some(address)) if name == "attested" => {
            lines.push(("send", format!("exactly {} to {address}", coins(terms.deposit))))
        }
        _ => {}
    }
    lines.extend(payments.iter().map(|Payment { txid, amount, due }| {
        ("paid", format!("{} in {txid}, due {}", coins(*amount), time(*due)))
    }));
    lines.extend(owed.map(|(bits, amount, address)| {
        ("owed", format!("{} for {}, to {address}", coins(amount), count(bits, "bit")))
    }));
    lines.push(("stage", format!("{name}: {account}")));
    lines.extend(turn.map(|(party, commands)| {
        let when =
            by.map(|by| format!("by {}", time(by))).or(from.map(|from| format!("from {}", time(from))));
        ("next", format!("the {party}, {}: surety escrow {}", when.unwrap_or_default(), commands.join(" | ")))
    }));
    lines
        .iter()
        .try_for_each(|(label, text)| console.line(format!("{label:10} {}", printable(text.as_bytes()))))?;
    Ok(Exit::Done)
}
