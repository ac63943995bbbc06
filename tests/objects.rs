//! The SDK's flat map of names, and its transactions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use surety_client::{
    Attributes, Data, Error, ErrorKind, Lock, Object, Objects, Options, PruneOptions, Transaction, Vault,
};
use surety_protocol::Request;

use crate::harness::files::noise;
use crate::harness::liar::{Liar, authority};
use crate::harness::{Cluster, Device, SMALL, number, runtime, wait_until};

async fn open(device: &Device) -> Objects {
    Vault::open(&device.home, &Options::default()).await.unwrap().objects()
}

async fn put(objects: &Objects, name: &'static str, data: Data) -> Result<u64, Error> {
    objects.transact(move |transaction| transaction.put(name.as_bytes(), &data, &Attributes::new())).await
}

async fn find(objects: &Objects, name: &'static str) -> Option<Object> {
    objects.view(|view| view.get(name.as_bytes())).await.unwrap().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_of_two_devices_lose_no_update() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let (devices, mut tasks) =
        ([open(&al).await, open(&al.invite("writer", "append")).await], tokio::task::JoinSet::new());
    for n in 0..60u8 {
        let (objects, data) = (devices[usize::from(n % 2)].clone(), Data::from(vec![n; 100]));
        tasks.spawn(async move {
            objects
                .transact(move |transaction| {
                    let counter = format!("counters/{}", n % 3);
                    let count = transaction
                        .get(counter.as_bytes())?
                        .map_or(0, |object| object.attributes["count"][0]);
                    transaction.put(format!("own/{n}").as_bytes(), &data, &Attributes::new())?;
                    transaction
                        .put_folder(counter.as_bytes(), &[("count".to_owned(), vec![count + 1])].into())?;
                    // One that fails leaves nothing behind.
                    transaction.put_folder(
                        if n < 54 { b"/scratch".as_slice() } else { b"../outside" },
                        &Attributes::new(),
                    )
                })
                .await
        });
    }
    let failures =
        Vec::from_iter(tasks.join_all().await.into_iter().filter_map(|outcome| Some(outcome.err()?.kind())));
    assert_eq!(failures, [ErrorKind::Invalid; 6]);
    for counter in ["counters/0", "counters/1", "counters/2"] {
        assert_eq!(find(&devices[0], counter).await.unwrap().attributes["count"], [18]);
    }
    assert_eq!(al.names().len(), 3 + 54);
    al.holds("own/53", &[53; 100]);
    al.audits("intact");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_that_a_prune_has_dropped_gets_a_name() {
    let cluster = Cluster::new();
    let (al, bytes) = (cluster.tenant("al", SMALL), noise(1, 1 << 20));
    let objects = open(&al).await;
    let committed = objects.upload(&bytes[..]).await.unwrap();
    put(&objects, "f", committed.clone()).await.unwrap();
    let (joined, deduplicated) =
        (Data::join(&find(&objects, "f").await).unwrap(), objects.upload(&bytes[..]).await.unwrap());
    let fresh = objects.upload(&b"fresh"[..]).await.unwrap();
    al.ok("rm f");
    al.ok("prune --keep-last 1");
    let outcomes = tokio::join!(
        put(&objects, "a", committed),
        put(&objects, "b", joined),
        put(&objects, "c", deduplicated),
        put(&objects, "d", fresh)
    );
    assert_eq!(
        [outcomes.0, outcomes.1, outcomes.2].map(|outcome| outcome.unwrap_err().kind()),
        [ErrorKind::Expired; 3]
    );
    assert!(outcomes.3.is_ok() && al.names() == ["d"]);
    al.holds("d", b"fresh");

    let used_bytes = || number(&al.ok("status"), "used_bytes");
    let unnamed = objects.upload(&bytes[..]).await.unwrap();
    assert!(used_bytes() > 1 << 20);
    drop(unnamed);
    wait_until("the upload is given up", || used_bytes() < 1 << 20);
    al.audits("intact");
}

#[tokio::test(flavor = "multi_thread")]
async fn data_of_another_vault_is_refused_and_a_panic_is_its_own_callers() {
    let cluster = Cluster::new();
    let (al, bo) = (cluster.tenant("al", SMALL), cluster.tenant("bo", SMALL));
    al.put("f", b"al's");
    let (als, bos) = (open(&al).await, open(&bo).await);
    let file = find(&als, "f").await.unwrap();
    for data in [Data::join([&file]).unwrap(), als.upload(&b"al's"[..]).await.unwrap()] {
        assert_eq!(put(&bos, "f", data).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    assert_eq!(bos.read(&file, 0..4).next().await.unwrap_err().kind(), ErrorKind::Invalid);

    let mut tasks = Vec::new();
    for n in 0..20 {
        let objects = bos.clone();
        tasks.push(tokio::spawn(async move {
            let write = move |transaction: &mut Transaction<'_>| {
                let commit = transaction.put_folder(format!("{n}").as_bytes(), &Attributes::new());
                if n == 7 { std::panic::resume_unwind(Box::new("a caller's bug")) } else { commit }
            };
            objects.transact(write).await.unwrap()
        }));
    }
    for (n, task) in tasks.into_iter().enumerate() {
        assert_eq!(task.await.is_err(), n == 7);
    }
    assert_eq!(bo.names().len(), 19);
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_that_nobody_reads_hold_up_neither_other_work_nor_closing() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.put("f", &noise(1, 8 << 20));
    let vault = Vault::open(&al.home, &Options::default()).await.unwrap();
    let (objects, file) = (vault.objects(), find(&vault.objects(), "f").await.unwrap());
    let mut streams = Vec::new();
    for n in 0..40 {
        streams.push(objects.read(&file, 0..8 << 20));
        if n < 24 {
            streams[n].next().await.unwrap();
        }
    }
    let rest = async {
        put(&objects, "g", Data::from("g")).await.unwrap();
        vault.close().await;
    };
    tokio::time::timeout(std::time::Duration::from_secs(120), rest).await.unwrap();
    assert_eq!(streams[39].next().await.unwrap_err().kind(), ErrorKind::Interrupted);
}

/// Lets a prune get as far as its first challenge, and holds it there until `meanwhile` is committed on the same device.
fn prune_around(
    cluster: &Cluster,
    device: &Device,
    meanwhile: impl FnMut(&mut Transaction<'_>) -> Result<(), Error> + Send + 'static,
) -> u64 {
    let (has_begun, may_go_on) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicBool::new(false)));
    let (liar_has_begun, liar_may_go_on) = (Arc::clone(&has_begun), Arc::clone(&may_go_on));
    let liar = Liar::new(&authority(cluster), device, move |exchange| {
        if matches!(exchange.request, Request::Challenge(_)) && !liar_has_begun.swap(true, SeqCst) {
            wait_until("the write is through", || liar_may_go_on.load(SeqCst));
        }
    });
    let runtime = runtime();
    let mut options = Options::default();
    options.nodes = vec![liar.address.clone()];
    let vault = runtime.block_on(Vault::open(&device.home, &options)).unwrap();
    let mut rules = PruneOptions::default();
    rules.keep_last = Some(1);
    let pruner = vault.clone();
    let prune = runtime.spawn(async move { pruner.prune(&rules).await });
    wait_until("the prune is under way", || has_begun.load(SeqCst));
    runtime.block_on(vault.objects().transact(meanwhile)).unwrap();
    may_go_on.store(true, SeqCst);
    let report = runtime.block_on(prune).unwrap().unwrap();
    runtime.block_on(vault.close());
    report.versions_dropped
}

#[test]
fn a_write_does_not_wait_for_a_prune_and_keeps_all_that_it_relies_on() {
    // With many names the checkpoint is in pages.
    for (names, setup) in [(0, ""), (2000, "--parity 20")] {
        let cluster = Cluster::new();
        let al = cluster.admin.tenant_with("al", SMALL, setup);
        (0..=names).for_each(|number| al.write(format!("many/{number}"), &noise(number, 20)));
        al.ok("put many many");
        let device = al.invite("device", "owner");
        let [first, second, third] = [1, 2, 3].map(|seed| noise(seed, 2 << 20));
        device.put("file", &first);
        let kept = device.put("file", &second);
        let (again, new) = (Data::from(first.clone()), Data::from(third.clone()));
        let dropped = prune_around(&cluster, &device, move |transaction| {
            transaction.put(b"again", &again, &Attributes::new())?;
            transaction.put(b"file", &new, &Attributes::new()).map(drop)
        });
        assert_eq!(dropped, 1, "the prune was not made anew");
        let fresh = al.invite("fresh", "owner");
        fresh.holds("again", &first);
        fresh.holds(&format!("file --at {kept}"), &second);
        fresh.audits("intact");

        let lock = move |transaction: &mut Transaction<'_>| {
            transaction.lock(b"file", kept, &Lock::new("late", u64::MAX))
        };
        assert_eq!(prune_around(&cluster, &device, lock), 0);
        fresh.ok("prune --keep-last 1");
        al.holds(&format!("file --at {kept}"), &second);
        al.holds("file", &third);
        al.restores("many", "many");
        al.audits("intact");
    }
}
