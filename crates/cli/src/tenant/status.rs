//! `surety status`.

use serde_json::json;
use surety_client::{Role, Status};
use surety_text::printable;

use super::Context;
use crate::console::{count, size, time};
use crate::failure::{Exit, Outcome};

pub(super) async fn run(Context { vault, console, .. }: Context<'_>) -> Outcome {
    let Status {
        tenant,
        key,
        role,
        cluster_key,
        public_tags,
        commit,
        head,
        files,
        bytes,
        used_bytes,
        quota_bytes,
        blocks,
        sketched_blocks,
        lost_blocks,
        unreadable_commits,
        audited,
        parity,
        ..
    } = vault.status().await?;
    let audited = audited.map(time);
    console.fields(json!({
        "tenant": tenant, "key": key, "role": role.to_string(), "commit": commit, "head": head,
        "files": files, "bytes": bytes,
        "used_bytes": used_bytes, "quota_bytes": quota_bytes, "blocks": blocks, "sketched_blocks": sketched_blocks,
        "lost_blocks": lost_blocks, "unreadable_commits": unreadable_commits, "last_audit": audited,
        "public_tags": public_tags, "cluster_key": cluster_key,
    }));
    let quota = quota_bytes.map_or("no quota".into(), |quota| format!("quota {}", size(quota)));
    let sketch = match blocks - parity.parity_blocks - sketched_blocks {
        0 => "covers every block".to_owned(),
        rest => format!("lacks {}; `surety audit` brings it up to date", count(rest, "block")),
    };
    let damage = format!(
        "{}, {}; run `surety audit`",
        count(lost_blocks, "lost block"),
        count(unreadable_commits, "unreadable commit")
    );
    let lines = [
        ("tenant", Some(printable(tenant.as_bytes()))),
        ("this device", Some(format!("key {key}, role {role}"))),
        ("cluster key", Some(cluster_key)),
        ("public tags", public_tags.then(|| "yes".into())),
        ("commit", Some(commit.to_string())),
        ("head", (commit > 0).then_some(head)),
        ("files", files.zip(bytes).map(|(files, bytes)| format!("{files}, {}", size(bytes)))),
        ("stored", Some(format!("{} in {}; {quota}", size(used_bytes), count(blocks, "block")))),
        ("parity", Some(super::parity::describe(&parity, console))),
        ("sketch", (!matches!(role, Role::Read | Role::Public)).then_some(sketch)),
        (
            "last audit",
            (role != Role::Read).then(|| audited.unwrap_or_else(|| "none from this device".into())),
        ),
        ("damage", (lost_blocks + unreadable_commits > 0).then_some(damage)),
    ];
    lines.iter().try_for_each(|(label, value)| {
        value.iter().try_for_each(|value| console.line(format!("{label:12} {value}")))
    })?;
    Ok(Exit::Done)
}
