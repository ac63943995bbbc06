//! What is done to each block, on one core, with every kernel that this processor has.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use surety_env::fill_fresh;
use surety_proof::public::{Checker, TagSecret, Tagger};
use surety_proof::{AuditKey, Kernel, Prover, Seed};
use surety_sketch::{BatchId, Iblt, Params, Record, ShardId, Tag, XorKernel};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let params =
        Params::new(Params::DEFAULT_BLOCK_BYTES.into(), Params::DEFAULT_DELTA, Params::DEFAULT_BETA, 1)?;
    let mut payload: Vec<u8> = (0..params.payload_bytes()).map(|_| rand::random()).collect();
    // A payload starts with the length of the rest, in 4 bytes.
    payload[..4].copy_from_slice(&(params.payload_bytes() as u32 - 4).to_le_bytes());
    let batch = BatchId { shard: ShardId(0), uuid: [1; 16] };
    let key = AuditKey::new(&params, &[2; 32]);
    let (id, tag) = (batch.block(0), Tag::default());

    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("block");
    group.throughput(Throughput::BytesDecimal(payload.len() as u64));
    for kernel in XorKernel::available() {
        let mut cell = payload.clone();
        group.bench_function(format!("xor/{}", kernel.name()), |bencher| {
            bencher.iter(|| kernel.xor(black_box(&mut cell), &payload));
        });
    }
    for kernel in Kernel::available() {
        let mut prover = Prover::with_kernel(&params, Seed([3; 32]), kernel);
        group.bench_function(format!("prove/{}", kernel.name()), |bencher| {
            bencher.iter(|| black_box(&mut prover).add(id, tag, &payload));
        });
    }
    group.bench_function("tag", |bencher| bencher.iter(|| key.tag(id, black_box(&payload))));
    let record = Record::assemble(id, tag, &payload);
    assert!(Record::parse(&params, &record).is_ok());
    group.bench_function("checksum", |bencher| bencher.iter(|| Record::parse(&params, black_box(&record))));
    let secret = TagSecret::generate(fill_fresh);
    let tagger = Tagger::new(&Checker::new(&params, &secret.key())?, &secret)?;
    group.bench_function("public-tag", |bencher| bencher.iter(|| tagger.tag(id, black_box(&payload))));
    let mut table = Iblt::new(&params);
    let mut indexes = (0..u32::MAX).cycle();
    group.bench_function("iblt-update", |bencher| {
        bencher.iter(|| table.update(batch.block(indexes.next().unwrap_or(0)), tag, &payload));
    });
    group.finish();
    Ok(())
}
