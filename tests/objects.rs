//! The SDK's flat map of names, and its transactions.

use surety_client::{Attributes, Data, Error, ErrorKind, Object, Objects, Options, Vault};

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
