//! Rotating a vault's keys.

use surety_proof::{AuditKey, SecretKey};

use surety_protocol::{Code, DeviceCert, KeyInfo, Reply, Request, Role, Rotation};
use surety_sketch::{Epoch, Record};

use crate::harness::files::{self, noise};
use crate::harness::gateway::Gateway;
use crate::harness::liar::{self, Liar};
use crate::harness::raw::Raw;
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, damage, number};

fn revoke(owner: &Device, device: &Device) {
    owner.ok(&format!("key revoke {}", device.ok("status")["key"].as_str().unwrap()));
}

/// For each stored block: whether it is of the first epoch, and whether its tag fits the secrets of `thief`.
fn tags(cluster: &Cluster, thief: &Raw) -> Vec<(bool, bool)> {
    let key = AuditKey::new(&thief.keys.params, &thief.keys.audit.unwrap());
    let check = |bytes: &Vec<u8>| {
        let record = Record::parse(&thief.keys.params, bytes).unwrap();
        (record.id().batch.epoch() == Epoch::FIRST, key.verify(record.id(), record.payload(), record.tag()))
    };
    liar::hoard(&cluster.data, SMALL_BLOCK).values().map(check).collect()
}

#[test]
fn a_revoked_kit_opens_nothing_new_in_the_whole_data_folder_and_the_others_go_on() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("old", &noise(1, 1 << 20));
    let [thief, web, reader, auditor] =
        [("thief", "append"), ("web", "append"), ("reader", "read"), ("auditor", "audit")]
            .map(|(name, role)| al.invite(name, role));
    al.ok("key export --role recovery --output recovery.kit");
    let raw = Raw::like(&thief);
    revoke(&al, &thief);
    for epoch in 1..=3 {
        let rotated = al.ok("key rotate");
        assert_eq!((number(&rotated, "epoch"), rotated["keys"].as_array().unwrap().len()), (epoch, 5));
        assert!(number(&rotated, "bytes_sent") + number(&rotated, "bytes_received") < 100 << 10, "{rotated}");
        al.put(&format!("secret{epoch}"), &noise(epoch + 1, 100_000));
    }
    web.put("new", &noise(7, 100_000));
    reader.holds("new", &noise(7, 100_000));
    reader.holds("secret1", &noise(2, 100_000));
    auditor.audits("intact");
    al.invite("later", "read").holds("secret2", &noise(3, 100_000));
    al.holds("new --from data --kit recovery.kit", &noise(7, 100_000));

    al.run("get secret1 - --from data --kit thief.kit").exits(4);
    let names = al.run("ls -r --from data --kit thief.kit").text();
    assert!(names.contains("old") && !names.contains("secret") && !names.contains("new"), "{names}");
    let before = tags(&cluster, &raw);
    assert!(
        before.iter().all(|(is_old, fits)| is_old == fits)
            && before.contains(&(true, true))
            && before.contains(&(false, false))
    );

    assert_eq!(al.ok("key rotate --repack")["old_blocks"], 0);
    assert!(tags(&cluster, &raw).iter().all(|(_, fits)| !fits));
    assert!(al.run("get old - --from data --kit thief.kit").exits(4).stdout.is_empty());
    web.holds("old", &noise(1, 1 << 20));
    web.audits("intact");
}

#[test]
fn sketches_parity_and_receipts_work_across_epochs() {
    let cluster = Cluster::seeded("");
    let al = cluster.admin.tenant_with("al", SMALL, "--parity 50");
    for epoch in 0..3 {
        al.put(&format!("file{epoch}"), &noise(epoch, 2 << 20));
        al.ok("key rotate");
    }
    // A new device adopts the node's cells, epoch by epoch.
    let other = al.invite("other", "owner");
    other.audits("intact");
    assert_eq!(other.ok("audit --sketch")["status"], "agrees");
    assert!(other.ok("audit --quick")["retrievable"].is_object());
    files::delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 20, 1);
    assert_eq!(other.ok("audit --receipt receipt")["status"], "repaired");
    assert_eq!(other.ok("receipt verify receipt")["valid"], true);

    files::delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 400, 2);
    other.audits("repaired");
    al.ok("key rotate --repack");
    (0..3).for_each(|epoch| other.holds(&format!("file{epoch}"), &noise(epoch, 2 << 20)));
    other.audits("intact");
}

#[test]
fn a_rotation_that_is_killed_anywhere_loses_nothing_and_its_repack_goes_on() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let web = al.invite("web", "append");
    al.put("file", &noise(1, 1 << 20));
    let packets = Relay::measure(&cluster.listen, &al, "key rotate --repack");
    for step in 1..=12 {
        drop(Relay::new(&cluster.listen, packets * step * step / 150).run(&al, "key rotate --repack"));
        web.put(&format!("step{step}"), b"step");
        web.holds("file", &noise(1, 1 << 20));
    }
    let epoch = number(&al.ok("key rotate"), "epoch");
    let finished = al.ok("key rotate --repack");
    assert_eq!((number(&finished, "epoch"), number(&finished, "old_blocks")), (epoch, 0));
    al.audits("intact");
}

#[test]
fn an_upload_and_a_gateway_go_on_through_a_rotation() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let web = al.invite("web", "append");
    let gateway = Gateway::start(&al.invite("gateway", "append"), "");
    al.write("object", b"content");
    gateway.ok("aws", "s3 mb s3://bucket");
    let bytes = noise(1, 24 << 20);
    let mut backup = web.start("backup - --name stream");
    backup.feed(&bytes[..16 << 20]);
    al.ok("key rotate");
    gateway.ok("aws", "s3 cp object s3://bucket/object");
    backup.feed(&bytes[16 << 20..]);
    backup.finish().exits(0);
    al.holds("stream", &bytes);
    al.holds("bucket/object", b"content");
    al.audits("intact");
}

#[test]
fn a_cluster_gets_no_secrets_for_a_key_of_its_own_or_a_revoked_one() {
    let cluster = Cluster::new();
    let authority = liar::authority(&cluster);
    let al = cluster.tenant("al", SMALL);
    let owner = al.invite("owner", "owner");
    revoke(&owner, &al.invite("thief", "read"));
    let tenant = Raw::like(&owner).keys.tenant;
    let made_up = KeyInfo::new(
        &DeviceCert::new(&SecretKey([1; 32]), tenant, SecretKey([2; 32]).public(), Role::Read),
        0,
    );
    for has_own_key in [false, true] {
        let made_up = made_up.clone();
        let liar = Liar::new(&authority, &owner, move |exchange| match &mut exchange.reply {
            Reply::Keys(keys) if has_own_key => keys.push(made_up.clone()),
            Reply::Keys(keys) => keys.iter_mut().for_each(|info| info.revoked = false),
            _ => {}
        });
        liar.run("key rotate").fails(4, "lists the key");
    }
    assert_eq!(al.ok("status")["epoch"], 0);

    al.ok("key rotate");
    let hiding = Liar::new(&authority, &owner, |exchange| match &mut exchange.reply {
        Reply::Rotations(rotations) => rotations.clear(),
        Reply::Heads { epoch, .. } => *epoch = Epoch::FIRST,
        _ => {}
    });
    hiding.run("put owner.kit file").fails(4, "withholds the new ones");
}

#[test]
fn a_thiefs_rotation_to_nobody_stops_devices_and_the_recovery_kit_gets_past_it() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.ok("key export --role recovery --output recovery.kit");
    let web = al.invite("web", "append");
    let raw = Raw::new(&al, "owner");
    al.ok("key rotate");
    web.put("file", b"of the first rotation");

    let Ok((Reply::Keys(keys), _)) = raw.send(&Request::Keys, &[]) else { panic!("no keys") };
    let envelopes = Vec::from_iter(keys.iter().map(|info| (info.key, vec![0; 99].into())));
    let sender = SecretKey([1; 32]).public();
    let rotation = Rotation {
        scope_links: Vec::new(),
        epoch: Epoch(2),
        previous: Epoch(1),
        links: Default::default(),
        revoked_keys: 0,
        sender,
        envelopes,
    };
    let partial = Rotation { envelopes: rotation.envelopes[1..].to_vec(), ..rotation.clone() };
    let skipping = Rotation { previous: Epoch(0), ..rotation.clone() };
    for wrong in [partial, skipping, Rotation { revoked_keys: 1, ..rotation.clone() }] {
        assert_eq!(raw.refusal(&Request::Rotate(wrong.into()), &[]), Some(Code::Conflict));
    }
    assert_eq!(Raw::like(&web).refusal(&Request::Rotate(rotation.clone().into()), &[]), Some(Code::Denied));
    raw.send(&Request::Rotate(rotation.into()), &[]).unwrap();
    web.run("put recovery.kit other").fails(1, "keys were rotated");

    al.run("key check recovery.kit").fails(4, "left out of a rotation");
    let safe = al.named("safe");
    safe.ok("init --recover recovery.kit");
    safe.ok("key revoke --all-owners");
    assert_eq!(safe.ok("key rotate")["epoch"], 3);
    safe.holds("file", b"of the first rotation");
    web.put("other", b"of the third");
    safe.holds("other", b"of the third");
}

#[test]
fn a_key_whose_revocation_was_rolled_back_gets_no_new_secrets_after_that_is_accepted() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let thief = al.invite("thief", "read");
    cluster.roll_back("", || {
        revoke(&al, &thief);
        al.put("file", b"content");
    });
    al.ok("head accept");
    al.run("key rotate").fails(4, "revoke it again");
    revoke(&al, &thief);
    al.ok("key rotate");
}

#[test]
fn a_device_stores_nothing_under_secrets_that_a_rollback_has_lost() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("file", b"content");
    let other = al.invite("other", "owner");
    cluster.roll_back("", || drop(al.ok("key rotate")));
    other.ok("key rotate");
    al.ok("head accept");
    al.run("put other.kit file").fails(4, "has lost a rotation");
    other.audits("intact");
}

#[test]
fn an_audit_adopts_another_devices_blocks_for_one_table_and_the_sketch_then_mends_every_epoch() {
    let mut cluster = Cluster::seeded("");
    let al = cluster.tenant("al", SMALL);
    let web = al.invite("web", "append");
    for epoch in 0..4 {
        al.put(&format!("old/{epoch}"), &noise(epoch, 2 << 20));
        al.ok("key rotate");
    }
    al.audits("intact");
    web.put("new", &noise(9, 2 << 20));
    let table_bytes = 5 * 64 * SMALL_BLOCK;
    assert!(number(&al.audits("intact"), "bytes_received") < 3 * table_bytes / 2);
    cluster.kill();
    files::delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 30, 1);
    cluster.start();
    al.audits("repaired");
    al.holds("new", &noise(9, 2 << 20));
}
