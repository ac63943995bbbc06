use surety_sketch::{BlockId, Cell, CellSet, Iblt, Params, PeelPlan, RangeTree, Record, Summary};

use crate::{batch, naive, record_of};

fn pure(params: &Params) -> impl Fn(BlockId, &Cell) -> bool {
    move |id, cell| Record::parse(params, &cell.payload).is_ok_and(|record| record.id() == id)
}

/// The table of 1,000 blocks combined with the table of all but `count` of them.
fn difference(params: &Params, count: u32) -> (Iblt, RangeTree) {
    let all = RangeTree::from(batch(1).blocks(0..1000));
    let lost: RangeTree = (0..count).map(|i| batch(1).block(i * 3)).collect();
    let mut iblt = naive(params, &all);
    iblt.combine(&naive(params, &all.difference(&lost)));
    (iblt, lost)
}

#[test]
fn delta_lost_blocks_peel_from_one_cell_each() {
    for salt in 0..40 {
        let params = Params::new(1024, 64, 64, salt).unwrap();
        let (iblt, lost) = difference(&params, 64);
        assert_eq!(iblt.peel_ids(), (lost.clone(), true));
        let plan = PeelPlan::new(&params, &lost, &CellSet::new());
        assert_eq!(plan.cells().len(), 64);
        let peeled = iblt.peel(&plan, pure(&params));
        assert_eq!(peeled.blocks.len(), 64);
        for (id, cell) in peeled.blocks {
            assert_eq!(Record::parse(&params, &cell.payload).unwrap().bytes(), record_of(id));
        }
    }
}

#[test]
fn an_overfull_table_gives_what_peels_and_says_that_more_is_left() {
    let params = Params::new(1024, 64, 64, 1).unwrap();
    let (iblt, lost) = difference(&params, 300);
    let (found, complete) = iblt.peel_ids();
    assert!(!complete && !found.is_empty() && found.is_subset(&lost));
    assert_eq!(PeelPlan::new(&params, &lost, &CellSet::new()).ids(), found);
}

#[test]
fn a_spoiled_cell_is_blamed_alone_and_can_be_planned_around() {
    let params = Params::new(1024, 64, 64, 2).unwrap();
    let (mut iblt, lost) = difference(&params, 64);
    let plan = PeelPlan::new(&params, &lost, &CellSet::new());
    let spoiled = *plan.cells().first().unwrap();
    iblt.cells_mut()[spoiled as usize].payload[66] ^= 1;
    let peeled = iblt.clone().peel(&plan, pure(&params));
    assert_eq!(peeled.impure, CellSet::from([spoiled]));
    let again = iblt.peel(&PeelPlan::new(&params, &lost, &peeled.impure), pure(&params));
    assert_eq!(again.blocks.len(), 64);
}

#[test]
fn forged_summaries_cannot_make_peeling_cycle() {
    let params = Params::new(1024, 8, 64, 3).unwrap();
    let id = batch(1).block(5);
    let mut iblt = naive(&params, &id.into());
    iblt.cells_mut()[params.cells_of(id)[0] as usize] = Cell::default();
    assert_eq!(iblt.peel_ids(), (id.into(), false));

    // A set of ranges cannot hold this id, so it would never count as found.
    let last = batch(1).block(u32::MAX);
    let mut iblt = Iblt::new(&params);
    iblt.cells_mut()[params.cells_of(last)[0] as usize].summary =
        Summary::of(&params, last, Default::default());
    assert_eq!(iblt.peel_ids(), (RangeTree::new(), false));
}
