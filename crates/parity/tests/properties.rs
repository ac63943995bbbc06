//! The code, the shapes, the bound and the levels, under seeded trials.

use rand::rngs::SmallRng;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};
use surety_parity::{Coder, ESCAPE_CHANCE, Level, Levels, Policy, Salt, Shape, Stripes, samples};
use surety_sketch::{BatchId, RangeTree};

const BLOCK: usize = 64 << 10;

fn batch(number: u32, blocks: u64) -> RangeTree {
    let mut bytes = [0; 20];
    bytes[16..].copy_from_slice(&number.to_be_bytes());
    BatchId::from_bytes(bytes).blocks(0..blocks as u32).into()
}

/// `blocks`, in batches of the sizes that an upload gives them.
fn upload(policy: Policy, blocks: u64) -> RangeTree {
    let mut data = RangeTree::new();
    for number in 0.. {
        match policy.next_batch_blocks(data.len(), data.len()).max(17).min(blocks - data.len()) {
            0 => break,
            next => data.add(&batch(number, next)),
        }
    }
    data
}

fn stripes(seed: u64, shape: Shape) -> Stripes {
    Stripes::new(&[7; 32], Salt(u128::from(seed).to_le_bytes()), shape)
}

/// A level whose parity is the batch `number`.
fn level(number: u32, policy: Policy, data: RangeTree) -> Level {
    let shape = policy.shape(&data);
    let check = Coder::new(&stripes(0, Shape { stripes: 1, data_rows: 1, parity_rows: 1 }), 2)
        .and_then(|mut coder| coder.encode(&[vec![0; 2]]));
    Level {
        salt: Salt(u128::from(number).to_le_bytes()),
        percent: policy.percent,
        data,
        short: Default::default(),
        parity: vec![batch(number, (shape.stripes * shape.parity_rows) as u64)],
        checks: vec![check.unwrap().1; shape.stripes],
    }
}

/// The most that any stripe loses.
fn worst(stripes: &Stripes, is_lost: impl Fn(usize) -> bool) -> usize {
    let losses = |stripe| stripes.places(stripe).filter(|place| is_lost(*place)).count();
    (0..stripes.shape().stripes).map(losses).max().unwrap()
}

/// Stored parity depends on the shuffle and on the code, so neither may ever change.
#[test]
fn the_shuffle_and_the_code_give_their_known_answers() {
    let dealt = stripes(1, Shape { stripes: 5, data_rows: 3, parity_rows: 2 });
    assert_eq!(Vec::from_iter(dealt.places(0)), [3, 5, 14, 19, 20]);
    let mut hasher = blake3::Hasher::new();
    for (data_rows, parity_rows, bytes) in [(3, 5, 66), (128, 32, 1000), (640, 32, 70), (100, 100, 128)] {
        let stripes = stripes(2, Shape { stripes: 1, data_rows, parity_rows });
        let data =
            Vec::from_iter((0..data_rows).map(|row| Vec::from_iter((0..bytes).map(|at| (row * at) as u8))));
        let (parity, check) = Coder::new(&stripes, bytes).unwrap().encode(&data).unwrap();
        hasher.update(&parity.concat()).update(format!("{check:?}").as_bytes());
    }
    assert_eq!(&hasher.finalize().to_hex()[..32], "8113e383b013056a0da359d94b9a9b03");
}

#[test]
fn a_stripe_comes_back_from_any_loss_within_its_parity_and_never_wrongly() {
    for seed in 0..200 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let shape =
            Shape { stripes: 1, data_rows: rng.random_range(1..60), parity_rows: rng.random_range(1..20) };
        let bytes = 2 * rng.random_range(1..100);
        let mut block =
            |_| Vec::from_iter((0..bytes.min(rng.random_range(0..3 * bytes))).map(|_| rng.random::<u8>()));
        let data = Vec::from_iter((0..shape.data_rows).map(&mut block));
        let mut coder = Coder::new(&stripes(seed, shape), bytes).unwrap();
        let (parity, check) = coder.encode(&data).unwrap();
        let whole = [data.clone(), parity].concat();
        let mut without = |count: usize| {
            let mut left = Vec::from_iter(whole.iter().cloned().map(Some));
            sample(&mut rng, shape.rows(), count).into_iter().for_each(|row| left[row] = None);
            left
        };
        let length = |row: usize| data[row].len();
        assert_eq!(
            coder.decode(without(shape.parity_rows), length, check),
            Some(whole.clone()),
            "seed {seed}"
        );
        assert_eq!(coder.decode(without(shape.parity_rows + 1), length, check), None, "seed {seed}");

        let mut forged = without(shape.parity_rows);
        forged.iter_mut().flatten().for_each(|block| block.iter_mut().for_each(|byte| *byte ^= 1));
        assert!(coder.decode(forged, length, check).is_none_or(|found| found == whole), "seed {seed}");
    }
}

#[test]
fn every_row_gives_each_stripe_one_block_and_every_order_is_as_likely() {
    let (shape, mut counts) = (Shape { stripes: 3, data_rows: 5000, parity_rows: 1000 }, [0; 27]);
    let dealt = stripes(0, shape);
    for (row, ((a, b), c)) in dealt.places(0).zip(dealt.places(1)).zip(dealt.places(2)).enumerate() {
        assert_eq!([a / 3, b / 3, c / 3], [row; 3]);
        counts[a % 3 * 9 + b % 3 * 3 + c % 3] += 1;
    }
    let orders = Vec::from_iter(counts.into_iter().filter(|count| *count > 0));
    assert!(orders.len() == 6 && orders.iter().all(|count| (880..1120).contains(count)), "{orders:?}");
    assert!(dealt.places(0).ne(stripes(1, shape).places(0)));
    assert!(dealt.places(0).ne(Stripes::new(&[8; 32], Salt([0; 16]), shape).places(0)));
}

#[test]
fn no_batch_holds_more_of_a_stripe_than_its_parity_replaces() {
    for seed in 0..300 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let policy = Policy::new(rng.random_range(5..=100), BLOCK).unwrap();
        let sizes = Vec::from_iter((0..rng.random_range(1..12)).map(|_| 1 << rng.random_range(0..11)));
        let data = (0..)
            .zip(&sizes)
            .fold(RangeTree::new(), |all, (number, blocks)| all.union(&batch(number, *blocks)));
        let (dealt, mut first) = (stripes(seed, policy.shape(&data)), 0);
        for blocks in sizes {
            let places = first..first + blocks as usize;
            assert!(
                worst(&dealt, |place| places.contains(&place)) <= dealt.shape().parity_rows,
                "seed {seed}"
            );
            first = places.end;
        }
    }
}

#[test]
fn an_upload_costs_its_nominal_share_and_outlasts_the_random_loss_of_a_fifth_of_that() {
    for percent in [5, 10, 25, 50, 100] {
        let policy = Policy::new(percent, BLOCK).unwrap();
        for blocks in (1..300).chain([1000, 5000, 16384]) {
            let shape = policy.shape(&upload(policy, blocks));
            let (rows, lost) = (shape.rows() as f64, f64::from(percent) / 500.0);
            let (mut term, mut broken) = ((1.0 - lost).powf(rows), 0.0);
            for count in 1..=shape.rows() {
                term *= (rows + 1.0 - count as f64) / count as f64 * lost / (1.0 - lost);
                broken += if count > shape.parity_rows { term } else { 0.0 };
            }
            let most = if percent <= 25 { 5e-7 } else { 4e-5 };
            assert!(broken < most, "{percent}% of {blocks}: {shape:?} breaks with {broken}");
            let share = 100.0 * (shape.parity_rows * shape.stripes) as f64 / blocks as f64;
            assert!(
                blocks < 1000 || share < 1.1 * f64::from(percent) + 1.0,
                "{percent}% of {blocks}: {share}"
            );
        }
    }
}

/// Chances of 2^-40 cannot be seen in trials. What can be: wherever stripes do break, the sample is
/// far too large to miss, and it is not many times larger than that calls for.
#[test]
fn the_sample_is_large_enough_for_every_loss_that_breaks_a_stripe_in_trials() {
    let shape = Shape { stripes: 40, data_rows: 128, parity_rows: 32 };
    let (blocks, mut least) = (shape.stripes * shape.rows(), f64::MAX);
    let picked = samples(shape, blocks as u64);
    for seed in 0..400 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut lost, count) = (vec![false; blocks], rng.random_range(300..1300));
        // Anywhere, or in a part of the rows.
        let span = if seed % 2 == 0 { blocks } else { rng.random_range(count..blocks) };
        sample(&mut rng, span, count).into_iter().for_each(|place| lost[place] = true);
        if worst(&stripes(seed, shape), |place| lost[place]) > shape.parity_rows {
            least = least.min(count as f64 / blocks as f64);
        }
    }
    let missed = |picked: u64| (1.0 - least).powf(picked as f64);
    assert!(
        least < 0.15 && missed(picked) < ESCAPE_CHANCE && missed(picked / 3) > ESCAPE_CHANCE,
        "{least} {picked}"
    );
    assert!(
        samples(Shape { stripes: 1, data_rows: 3, parity_rows: 6 }, 9) >= 3,
        "two could both be among those left"
    );
}

#[test]
fn levels_and_blocks_moved_grow_with_the_logarithm_of_the_commits() {
    let (policy, mut levels, mut live) =
        (Policy::new(25, BLOCK).unwrap(), Levels::default(), RangeTree::new());
    let mut moved = 0;
    levels.percent = 25;
    for commit in 1..=2048u32 {
        let (before, mut data) = (levels.clone(), batch(2 * commit, 3));
        for old in policy.carry(
            before.all().iter().map(|level| (level.data.len(), level)).collect(),
            3,
            u64::MAX / 2,
        ) {
            moved += old.data.len();
            data.add(&old.data);
            levels.retire(old.salt, &mut live);
        }
        levels.add(level(2 * commit + 1, policy, data), &mut live);
        assert!(levels.all().len() as u32 <= commit.ilog2() + 1);
        assert!(moved <= u64::from(3 * commit * commit.ilog2()));
        assert!(levels.unprotected(&live).is_empty());

        let mut follower = before.clone();
        follower.apply(levels.note_since(&before), &live, BLOCK);
        assert_eq!(follower, levels);
    }
}

#[test]
fn dropped_blocks_stay_until_their_level_goes() {
    let (policy, mut levels, mut live) = (Policy::new(25, BLOCK).unwrap(), Levels::default(), batch(9, 1));
    levels.add(level(1, policy, batch(0, 10)), &mut live);
    levels.drop_blocks(&batch(0, 4).union(&batch(9, 1)), &mut live);
    assert_eq!((&levels.dropped, &live), (&batch(0, 4), &levels.all()[0].blocks()));
    levels.drop_blocks(&batch(0, 10), &mut live);
    assert_eq!((levels, live), Default::default());
}

#[test]
fn an_append_key_can_only_add_sound_levels_of_its_own_blocks() {
    let (policy, mut honest, mut live) =
        (Policy::new(25, BLOCK).unwrap(), Levels::default(), RangeTree::new());
    honest.percent = 25;
    honest.add(level(1, policy, batch(0, 10)), &mut live);
    let own = level(3, policy, batch(2, 10));
    let follow = |change: &dyn Fn(&mut Levels)| {
        let (mut claimed, mut follower) = (honest.clone(), honest.clone());
        change(&mut claimed);
        follower.apply_untrusted(claimed.note_since(&honest), own.blocks(), BLOCK);
        follower
    };
    let adding = |level: Level| follow(&|levels| levels.add(level.clone(), &mut RangeTree::new()));
    assert_eq!(adding(own.clone()).all().len(), 2);
    let refused = [
        follow(&|levels| levels.percent = 0),
        follow(&|levels| levels.retire(honest.all()[0].salt, &mut RangeTree::new())),
        follow(&|levels| (levels.dropped, levels.exposed) = (batch(0, 3), batch(0, 3))),
        adding(Level { data: batch(0, 10), ..own.clone() }),
        adding(Level { parity: vec![batch(0, 10)], ..own.clone() }),
        adding(Level { parity: vec![own.data.clone()], ..own.clone() }),
        adding(Level { parity: vec![own.parity[0].clone(); 2], ..own.clone() }),
        adding(Level { parity: Vec::new(), ..own.clone() }),
        adding(Level { parity: vec![own.parity[0].clone(), RangeTree::new()], ..own.clone() }),
        adding(Level { short: [(10, 1)].into(), ..own.clone() }),
        adding(Level { checks: Vec::new(), ..own.clone() }),
        adding(Level { data: RangeTree::new(), ..own.clone() }),
    ];
    refused.iter().enumerate().for_each(|(case, follower)| assert_eq!(*follower, honest, "case {case}"));
}

#[test]
fn a_level_has_no_secret_stripes_until_every_notice_for_it_is_withdrawn() {
    let (policy, mut writer, mut live) =
        (Policy::new(25, BLOCK).unwrap(), Levels::default(), RangeTree::new());
    writer.percent = 25;
    let large = level(1, policy, batch(0, 2000));
    writer.add(large.clone(), &mut live);
    let mut follower = writer.clone();
    let mut step = |change: &dyn Fn(&mut Levels)| {
        change(&mut writer);
        follower.apply(writer.note_since(&follower), &live, BLOCK);
        let mut after_checkpoint = Levels::default();
        after_checkpoint.apply(writer.note_since(&Levels::default()), &live, BLOCK);
        assert!(follower == writer && after_checkpoint == writer);
        follower.secret_part(&large).is_some()
    };
    let [first, second] = [1, 2].map(|id| surety_parity::Notice { level: large.salt, id });
    assert!(!step(&|levels| levels.give_notice(first)));
    assert!(!step(&|levels| levels.give_notice(second)));
    assert!(!step(&|levels| {
        levels.exposed.add(&large.parity_blocks().slice(0..1));
        levels.withdraw(first);
    }));
    assert!(step(&|levels| levels.withdraw(second)));
}
