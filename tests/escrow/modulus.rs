//! A tenant whose modulus has a factor that it can search.

use rug::Integer;
use rug::integer::Order;
use serde_bytes::ByteBuf;
use surety_env::fresh_bytes;
use surety_proof::SecretKey;
use surety_proof::public::{Checker, TagSecret, Tagger};
use surety_protocol::token::Token;
use surety_protocol::{Code, Credentials, DeviceCert, Invite, Reply, Request, Role, decode, encode};
use surety_sketch::{BatchId, BlockId};

use super::Scene;
use crate::harness::raw::{Keys, Kit, Raw};
use crate::harness::{Cluster, Device, SMALL};

/// The least prime past those that a node tries, and past e.
const FACTOR: u32 = 65_543;

fn bytes_of(number: &Integer) -> ByteBuf {
    number.to_digits::<u8>(Order::Lsf).into()
}

/// Sets up the vault `al` with that factor, and `signer` for its tags.
fn enrol(cluster: &Cluster, signer: &SecretKey) -> Device {
    let [first, second] = [1020u32, 1021].map(|bits| (Integer::from(1) << bits).next_prime());
    let primes = [&Integer::from(FACTOR), &first, &second].map(bytes_of);
    let secret: TagSecret = decode(&encode(&(primes, signer))).unwrap();

    cluster
        .admin
        .write("invite", &cluster.admin.run(&format!("admin tenant add al {SMALL}")).exits(0).stdout);
    let invite = Invite::read(&cluster.path("invite")).unwrap();
    let (owner, key) = (SecretKey(fresh_bytes()), SecretKey(fresh_bytes()));
    let device = DeviceCert::new(&owner, invite.tenant, key.public(), Role::Owner);
    let invited = Raw::new(&cluster.tenant("bo", ""), "owner").connected_as(&invite.credentials);
    let enrolment =
        Request::Enroll { owner: owner.public(), device: device.clone(), tag_key: Some(secret.key()) };
    let Ok((Reply::Certified(certificate), _)) = invited.send(&enrolment, &[]) else {
        panic!("not enrolled")
    };
    let keys = Keys {
        tenant: invite.tenant,
        params: invite.params,
        credentials: Credentials { certificate, key, ..invite.credentials },
        device,
        owner: owner.public(),
        tag_key: Some(secret.key()),
        tag_secret: Some(secret),
        owner_secret: Some(owner.0.into()),
        ..invited.keys
    };
    let al = cluster.admin.named("al");
    al.write("al.kit", Kit::Plain(keys).to_text().as_bytes());
    al.ok("init --recover al.kit");
    // Each of its two blocks has a chance of 1 in 65,543 to get such an id by itself.
    al.put("f", b"");
    al
}

#[test]
fn a_wrong_tag_cannot_hide_behind_an_id_whose_hash_shares_a_factor_with_the_modulus() {
    let (cluster, signer) = (Cluster::with("--shards 1"), SecretKey([9; 32]));
    let al = enrol(&cluster, &signer);
    let mut scene = Scene::with(cluster, al);
    scene.fund("deal", "");
    let raw = Raw::like(&scene.tenant);
    let tag_key = raw.keys.tag_key.as_ref().unwrap();
    let (modulus, length) = (Integer::from_digits(&tag_key.modulus, Order::Lsf), tag_key.modulus.len());
    let checker = Checker::new(&raw.keys.params, tag_key).unwrap();
    let tagger = Tagger::new(&checker, raw.keys.tag_secret.as_ref().unwrap()).unwrap();

    let hash_key = blake3::derive_key("surety 1 rsa hash", &tag_key.modulus);
    let is_shield = |id: &BlockId| {
        let mut bytes = vec![0; length + 16];
        blake3::Hasher::new_keyed(&hash_key).update(&id.to_bytes()).finalize_xof().fill(&mut bytes);
        Integer::from_digits(&bytes, Order::Lsf).is_divisible_u(FACTOR)
    };
    let shard = raw.open().shard;
    let mut ids = (0u128..).map(|number| BatchId { shard, uuid: number.to_be_bytes() }.block(0));
    let [honest, wrong] = [(); 2].map(|()| ids.find(|id| !is_shield(id)).unwrap());
    let shield = ids.find(is_shield).unwrap();

    for id in [honest, wrong, shield] {
        // The payload starts with its length, which covers the tag too.
        let tagged = [&(1 + checker.tag_bytes() as u32).to_le_bytes()[..], &[7]].concat();
        let mut tag = tagger.tag(id, &tagged).unwrap();
        if id == wrong {
            // It stays right modulo the two large primes.
            tag = bytes_of(
                &((Integer::from_digits(&tag[..length], Order::Lsf) + &modulus / Integer::from(FACTOR))
                    % &modulus),
            )
            .into_vec();
            tag.resize(length, 0);
            let signature = signer.sign("surety 1 public tag", &[&id.to_bytes()[..], &tag].concat());
            tag.extend(decode::<ByteBuf>(&encode(&signature)).unwrap());
        }
        raw.send(&Request::OpenBatch { uuid: id.batch.uuid, upkeep: false }, &[]).unwrap();
        raw.send(
            &Request::Write { batch: id.batch, seal: Some(1) },
            &raw.record(id, &[&[7], &tag[..]].concat()),
        )
        .unwrap();
    }
    let swap = |ids: &[BlockId]| {
        let head = raw.head(|head| head.added.extend(ids.iter().copied()));
        raw.refusal(&Request::Swap { head, again: false }, &[])
    };
    assert_eq!(
        [swap(&[wrong, shield]), swap(&[shield]), swap(&[honest])],
        [Some(Code::Invalid), Some(Code::Invalid), None]
    );

    // Where such a block has got in all the same, no receipt shows the cluster's proof as false.
    scene.provider.ok("admin tenant check-tags al --off");
    assert_eq!(swap(&[shield]), None);
    let receipt = scene.tenant.invite("auditor", "public").run("audit --receipt receipt");
    receipt.exits(4);
    scene.tenant.run("receipt verify receipt").fails(4, "shares a factor with the modulus");
}
