//! What every back end must do.

use std::sync::Arc;

use surety_control::{Embedded, Kv, Txn};
use surety_disk::RealDisk;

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
    assert!(kv.commit(Txn::default().remove("a/1")).await.unwrap());
    assert!(kv.commit(Txn::default().put("a/1", &1)).await.unwrap());
    assert!(revision("a/1").await > before, "the same value again has a new revision");

    let mut racers = tokio::task::JoinSet::new();
    for racer in 0..16 {
        let (kv, txn) =
            (Arc::clone(&kv), Txn::default().expect("a/2", revision("a/3").await).put("a/2", &racer));
        racers.spawn(async move { kv.commit(txn).await.unwrap() });
    }
    assert_eq!(racers.join_all().await.into_iter().filter(|won| *won).count(), 1);

    assert!(kv.commit(Txn::default().remove_all("a/")).await.unwrap());
    assert_eq!(keys("a", "", 10).await, ["a0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_embedded_back_end_conforms_and_keeps_its_rows() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("control.redb");
    conforms(Arc::new(Embedded::create(Arc::new(RealDisk), &path).unwrap())).await;
    assert!(Embedded::open(Arc::new(RealDisk), &path).unwrap().get("a0").await.unwrap().is_some());
    std::fs::write(&path, "").unwrap();
    assert!(Embedded::open(Arc::new(RealDisk), &path).unwrap_err().to_string().contains("empty"));
}
