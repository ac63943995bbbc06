//! Honest proofs and cells pass, and each way of cheating fails.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_proof::{AuditKey, Kernel, Proof, Prover, Seed};
use surety_sketch::{BatchId, BlockId, Iblt, Params, RangeTree, Tag};

type Block = (BlockId, Tag, Vec<u8>);

const SEED: Seed = Seed([1; 32]);

fn stored() -> (Params, AuditKey, Vec<Block>, RangeTree) {
    let params = Params::new(2048, 4, 64, 0).unwrap();
    let key = AuditKey::new(&params, &[5; 32]);
    let mut rng = SmallRng::seed_from_u64(2);
    let ids = RangeTree::from(BatchId::from_bytes([3; 20]).blocks(0..40));
    let block = |id: BlockId| {
        let length = if id.index % 5 == 4 { rng.random_range(1..900) } else { params.payload_bytes() };
        let payload: Vec<u8> = (0..length).map(|_| rng.random()).collect();
        (id, key.tag(id, &payload), payload)
    };
    let blocks = ids.ids().map(block).collect();
    (params, key, blocks, ids)
}

fn prove(params: &Params, kernel: Kernel, blocks: &[Block]) -> Proof {
    let mut prover = Prover::with_kernel(params, SEED, kernel);
    for (id, tag, payload) in blocks {
        prover.add(*id, *tag, payload);
    }
    prover.finish()
}

#[test]
fn proofs_of_parts_add_up_to_a_proof_of_the_whole() {
    let (params, key, blocks, ids) = stored();
    for kernel in Kernel::available() {
        let mut proof = prove(&params, kernel, &blocks[39..]);
        assert!(key.verify_proof(&SEED, &ids.slice(39..40), &proof));
        proof.combine(&prove(&params, Kernel::best(), &blocks[..39]));
        assert!(key.verify_proof(&SEED, &ids, &proof));
    }
}

#[test]
fn a_proof_fails_for_a_flipped_bit_a_dropped_block_a_swap_an_old_seed_or_another_key() {
    let (params, key, blocks, ids) = stored();
    let passes = |blocks: &[Block]| key.verify_proof(&SEED, &ids, &prove(&params, Kernel::best(), blocks));
    let mut flipped = blocks.clone();
    flipped[7].2[1000] ^= 4;
    let mut swapped = blocks.clone();
    (swapped[0].0, swapped[1].0) = (blocks[1].0, blocks[0].0);
    assert!(passes(&blocks));
    assert!(!passes(&flipped) && !passes(&blocks[1..]) && !passes(&swapped) && !passes(&[]));

    let proof = prove(&params, Kernel::best(), &blocks);
    assert!(!key.verify_proof(&Seed([2; 32]), &ids, &proof));
    assert!(!AuditKey::new(&params, &[6; 32]).verify_proof(&SEED, &ids, &proof));
}

#[test]
fn cells_are_checked_from_ids_alone() {
    let (params, key, blocks, ids) = stored();
    let mut iblt = Iblt::new(&params);
    for (id, tag, payload) in &blocks {
        iblt.update(*id, *tag, payload);
    }
    for (skeleton, cell) in key.skeleton(&ids).iter().zip(iblt.cells()) {
        assert!(key.verify_cell(skeleton, cell));
        let mut doctored = cell.clone();
        doctored.payload[0] ^= 1;
        assert!(!key.verify_cell(skeleton, &doctored));
    }
    let fewer = key.skeleton(&ids.slice(1..40));
    assert_eq!(fewer.iter().zip(iblt.cells()).filter(|(s, cell)| !key.verify_cell(s, cell)).count(), 4);
}

#[test]
fn a_payload_counts_as_extended_with_zeros_up_to_a_block_and_no_further() {
    let (params, key, blocks, _) = stored();
    let (id, tag, mut payload) = blocks[4].clone();
    payload.resize(params.payload_bytes(), 0);
    assert!(key.verify(id, &payload, tag));
    payload.splice(..0, [0; 16]);
    assert!(!key.verify(id, &payload, tag));
}
