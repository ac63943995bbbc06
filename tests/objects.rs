//! The SDK's flat map of names, and its transactions.

use surety_client::{Attributes, Data, Error, ErrorKind, Object, Objects, Options, Transaction, Vault};

use crate::harness::files::noise;
use crate::harness::{Cluster, Device, SMALL, number, wait_until};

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
