//! What every back end of the control plane must do, and what etcd adds.

use std::sync::Arc;
use std::time::Duration;

use surety_control::{
    Change, Control, CopyPlace, Embedded, Etcd, EtcdSettings, Kv, Layout, Member, Mirrored, Txn,
};
use surety_env::{RealDisk, fresh_bytes};
use surety_proof::SecretKey;
use surety_protocol::{DeviceCert, Head, Role, StoredHead, Tip};
use surety_sketch::{BatchId, TenantId};

use crate::harness::files::noise;
use crate::harness::{Cluster, Process, etcd, in_memory};

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

async fn connect(members: &[etcd::Etcd]) -> Arc<dyn Kv> {
    let mut settings = EtcdSettings::default();
    settings.endpoints = members.iter().map(etcd::Etcd::url).collect();
    let kv = Arc::new(Etcd::new(settings));
    until(async || kv.get("any").await.is_ok()).await;
    kv
}

async fn conforms(kv: Arc<dyn Kv>) {
    let revision = async |key: &str| kv.get(key).await.unwrap().map_or(0, |row| row.revision);
    let keys = async |prefix: &str, from: &str, limit| -> Vec<String> {
        kv.list(prefix, from, limit).await.unwrap().into_iter().map(|row| row.key).collect()
    };

    let first = Txn::default().expect("a/1", 0).put("a/1", &1).put("a/2", &2).put("a/3", &3).put("a0", &4);
    assert!(kv.commit(first.clone()).await.unwrap());
    assert!(!kv.commit(first.put("b", &5)).await.unwrap(), "a key that exists is not absent");
    assert_eq!(revision("b").await, 0, "a failed transaction writes nothing");
    assert_eq!(keys("a/", "", 10).await, ["a/1", "a/2", "a/3"]);
    assert_eq!(keys("a/", "a/2", 1).await, ["a/2"]);

    let before = revision("a/1").await;
    let mut change = kv.changed("a/1", before);
    assert!(
        tokio::time::timeout(Duration::from_millis(200), &mut change).await.is_err(),
        "nothing has changed yet"
    );
    assert!(kv.commit(Txn::default().remove("a/1")).await.unwrap());
    change.await.unwrap();
    assert!(kv.commit(Txn::default().put("a/1", &1)).await.unwrap());
    assert!(revision("a/1").await > before, "the same value again has a new revision");

    let mut racers = tokio::task::JoinSet::new();
    for racer in 0..16 {
        let (kv, txn) =
            (Arc::clone(&kv), Txn::default().expect("a/2", revision("a/3").await).put("a/2", &racer));
        racers.spawn(async move { kv.commit(txn).await.unwrap() });
    }
    assert_eq!(racers.join_all().await.into_iter().filter(|won| *won).count(), 1);

    let large = serde_bytes::ByteBuf::from(noise(1, 5 << 20));
    assert!(kv.commit(Txn::default().put("a/large", &large)).await.unwrap());
    assert!(kv.list("a/", "a/l", 1).await.unwrap()[0].value == surety_protocol::encode(&large));
    assert!(kv.commit(Txn::default().remove_all("a/")).await.unwrap());
    assert_eq!(keys("", "", 10).await, ["a0"]);

    // One lease is renewed, and the other runs out. Announcing that one again brings it back.
    let announce = |name| kv.announce(name, Duration::from_secs(2));
    announce("stopped").await.unwrap();
    until(async || announce("running").await.is_ok() && kv.announced().await.unwrap() == ["running"]).await;
    announce("stopped").await.unwrap();
    assert!(kv.announced().await.unwrap().contains(&"stopped".to_owned()));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_embedded_back_end_conforms() {
    let dir = tempfile::tempdir().unwrap();
    conforms(Arc::new(Embedded::create(Arc::new(RealDisk), &dir.path().join("control.redb")).unwrap())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_mirrored_back_end_conforms_and_outlasts_its_files() {
    let dir = in_memory();
    let places = ["a", "b", "c", "d"]
        .map(|name| -> CopyPlace { (Arc::new(RealDisk), dir.path().join(name).with_extension("redb")) });
    let kv = Arc::new(Mirrored::new(Embedded::create(Arc::new(RealDisk), &places[0].1).unwrap()));
    kv.set_places(places.to_vec());
    assert_eq!(kv.mend(false).await.unwrap(), 2);
    conforms(kv.clone()).await;
    std::fs::remove_file(&places[1].1).unwrap();
    kv.set_places(places[1..].to_vec());
    assert_eq!(kv.mend(true).await.unwrap(), 2);
    assert!(kv.commit(Txn::default().put("newest", &1)).await.unwrap());
    drop(kv);
    let has_newest =
        async |places| Mirrored::newest(places).unwrap().unwrap().get("newest").await.unwrap().is_some();
    assert!(
        !has_newest(&places[..1]).await && has_newest(&places[..2]).await && has_newest(&places[3..]).await
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_back_end_in_memory_conforms() {
    conforms(Arc::new(surety_control::InMemory::default())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_of_many_heads_that_is_cut_short_goes_on_where_it_was() {
    let (dir, key, tenant) = (in_memory(), SecretKey(fresh_bytes()), TenantId([1; 16]));
    let kv = Arc::new(Embedded::create(Arc::new(RealDisk), &dir.path().join("control.redb")).unwrap());
    let member = Member::new(key.public());
    let control = Control::create(kv.clone(), Layout::new(member, 1, 1)).await.unwrap();
    let (signer, mut tip) = (DeviceCert::new(&key, tenant, key.public(), Role::Owner), Tip::default());
    for index in 0..600 {
        let head = Head {
            tenant,
            previous: tip,
            time: 0,
            checkpoint: false,
            added: BatchId::from_bytes([0; 20]).block(index).into(),
            removed: Default::default(),
            live_root: Default::default(),
            commit: Vec::new(),
            parity: Vec::new(),
            ancestors: Vec::new(),
        };
        tip = control
            .restore_head(tenant, &StoredHead { signed: head.sign(&key, &signer), received: 0 })
            .await
            .unwrap();
    }
    let name = |number: u64| format!("of/{tenant}/head/{number:020}");
    let hidden = kv.get(&name(500)).await.unwrap().unwrap();
    kv.commit(Txn::default().remove(&name(500))).await.unwrap();
    control.heads.live(tenant).await.unwrap_err();
    // Only a read that starts over needs the first.
    let mut swap = Txn::default().remove(&name(1));
    swap.changes.push(Change::Put(hidden.key, hidden.value));
    kv.commit(swap).await.unwrap();
    assert_eq!(control.heads.live(tenant).await.unwrap().ranges.len(), 600);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_etcd_back_end_conforms_and_leaves_no_parts_behind() {
    let dir = tempfile::tempdir().unwrap();
    let members = [etcd::Etcd::new(dir.path())];
    let kv = connect(&members).await;
    conforms(kv.clone()).await;
    let mut client = etcd_client::Client::connect([members[0].url()], None).await.unwrap();
    let mut parts = async || {
        let options = etcd_client::GetOptions::new().with_prefix().with_count_only();
        client.get("/surety/part/", Some(options)).await.unwrap().count()
    };
    assert_eq!(parts().await, 0);

    // Writers that race to replace a large value each either win whole or lose, and old values take no room.
    for round in 0..5 {
        let values = [0, 1].map(|writer| noise(2 * round + writer, 1_200_000));
        let put = |value: &Vec<u8>| {
            let mut txn = Txn::default();
            txn.changes.push(Change::Put("large".into(), value.clone()));
            kv.commit(txn)
        };
        let (first, second) = tokio::join!(put(&values[0]), put(&values[1]));
        let stored = kv.get("large").await.unwrap().unwrap().value;
        assert!(first.unwrap() && stored == values[0] || second.unwrap() && stored == values[1]);
        assert!(put(&values[0]).await.unwrap());
        assert_eq!(parts().await, 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_outlives_its_etcd_member_and_a_compaction() {
    let dir = tempfile::tempdir().unwrap();
    let mut members = etcd::Etcd::members(dir.path(), 3, "http", "");
    let (kv, other) = (connect(&members).await, connect(&members[1..]).await);
    let watch = async {
        // A broken watch ends too, so that its caller reads the row again.
        until(async || kv.changed("key", 0).await.is_ok() && matches!(kv.get("key").await, Ok(Some(_))))
            .await;
    };
    let mut watch = Box::pin(watch);
    assert!(tokio::time::timeout(Duration::from_millis(300), &mut watch).await.is_err());

    // The watcher is not polled while its member dies, the key changes, and that revision is compacted away.
    members[0].kill();
    until(async || other.commit(Txn::default().put("key", &1)).await.is_ok()).await;
    other.commit(Txn::default().put("later", &1)).await.unwrap();
    let newest = other.get("later").await.unwrap().unwrap().revision;
    etcd_client::Client::connect([members[1].url()], None)
        .await
        .unwrap()
        .compact(newest as i64, None)
        .await
        .unwrap();
    watch.await;
    assert!(kv.commit(Txn::default().put("key", &2)).await.unwrap());

    members[1].kill();
    assert!(kv.commit(Txn::default().put("key", &3)).await.is_err(), "one member of three is no majority");
    members[0].start();
    until(async || kv.get("key").await.is_ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_uses_an_etcd_with_tls_and_passwords_and_says_what_is_wrong_otherwise() {
    use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
    let cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    let (admin, ca_key, mut ca) =
        (&cluster.admin, KeyPair::generate().unwrap(), CertificateParams::default());
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name.push(DnType::CommonName, "the CA");
    let ca_pem = ca.self_signed(&ca_key).unwrap().pem();
    let (issuer, key) = (Issuer::new(ca, ca_key), KeyPair::generate().unwrap());
    let certify = |host: &str| {
        CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &issuer).unwrap().pem()
    };
    let foreign = rcgen::generate_simple_self_signed([]).unwrap().cert.pem();
    for (name, text) in [
        ("ca.pem", &ca_pem),
        ("key.pem", &key.serialize_pem()),
        ("client.pem", &certify("client")),
        ("server.pem", &certify("later")),
        ("foreign.pem", &foreign),
    ] {
        admin.write(name, text.as_bytes());
    }
    let tls = "--cert-file server.pem --key-file key.pem --client-cert-auth --trusted-ca-file ca.pem --auth-token simple";
    let mut server = etcd::Etcd::members(&admin.dir, 1, "https", tls).remove(0);
    admin.write("server.pem", certify(server.address.split(':').next().unwrap()).as_bytes());

    let (url, identity) = (
        format!("https://{}", server.address),
        etcd_client::Identity::from_pem(certify("client"), key.serialize_pem()),
    );
    let options = etcd_client::TlsOptions::new()
        .ca_certificate(etcd_client::Certificate::from_pem(ca_pem))
        .identity(identity);
    let mut client = etcd_client::Client::connect(
        [&url],
        Some(etcd_client::ConnectOptions::new().with_tls(options.clone())),
    )
    .await
    .unwrap();
    until(async || client.role_add("root").await.is_ok()).await;
    client.role_add("surety").await.unwrap();
    client
        .role_grant_permission("surety", etcd_client::Permission::read_write("/surety/").with_prefix())
        .await
        .unwrap();
    for name in ["root", "surety"] {
        client.user_add(name, "open sesame", None).await.unwrap();
        client.user_grant_role(name, name).await.unwrap();
    }
    client.auth_enable().await.unwrap();

    admin.write("right", b"open sesame\r\n");
    admin.write("wrong", b"open barley\n");
    let serve = |ca: &str, password: &str| {
        let login = format!(
            "etcd-cert = 'client.pem'\netcd-key = 'key.pem'\netcd-user = 'surety'\netcd-password-file = '{password}'"
        );
        admin.write("login.toml", login.as_bytes());
        Process::start(
            &mut cluster
                .serve(&format!("--init --replicas 1 --etcd {url} --etcd-ca {ca} --config login.toml")),
        )
    };
    admin.write("half.toml", b"etcd-user = 'surety'");
    admin.run("serve --config half.toml").fails(2, "--etcd-password-file");
    serve("ca.pem", "wrong").finish().fails(1, "authentication failed");
    serve("foreign.pem", "right").finish().fails(1, "ertificate");
    serve("right", "right").finish().fails(1, "not a PEM file");
    Process::start(&mut cluster.serve(&format!("--init --etcd {url}"))).finish().fails(2, "etcd-ca");

    let node = serve("ca.pem", "right");
    until(async || admin.admin_key.exists()).await;
    let al = cluster.tenant("al", "");
    al.put("f", b"before");
    // A restart voids etcd's logins.
    server.kill();
    server.start();
    al.put("g", b"after");
    al.holds("f", b"before");

    // The node reads its files again when it is told to.
    admin.write("right", b"open up\n");
    let login = etcd_client::ConnectOptions::new().with_tls(options).with_user("root", "open sesame");
    let mut root = etcd_client::Client::connect([&url], Some(login)).await.unwrap();
    root.user_change_password("surety", "open up").await.unwrap();
    al.run("ls --timeout 1s").exits(5);
    node.signal(rustix::process::Signal::HUP);
    al.put("h", b"with the new password");
}
