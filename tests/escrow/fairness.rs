//! Demands that name blocks, the price of mended bits, and keys.

use surety_escrow::Escrow;

use super::{PRICE, PROVIDER, Scene, TENANT};
use crate::harness::files::{delete_all, noise};
use crate::harness::{SMALL_BLOCK, damage, number};

const BLOCK_BITS: u64 = 8 * SMALL_BLOCK;

impl Scene {
    /// Destroys blocks of the file, with all that could mend them.
    fn lose(&mut self, blocks: std::ops::Range<u64>) {
        self.cluster.settle();
        self.cluster.kill();
        delete_all(&self.cluster.data, "iblt");
        delete_all(&self.tenant.home, "sketch");
        blocks.for_each(|block| damage::flip(&damage::largest(&self.cluster.data), block * SMALL_BLOCK + 70));
        self.cluster.start();
    }

    fn deal(&self) -> Escrow {
        Escrow::read(&self.text("deal")[..]).unwrap()
    }
}

#[test]
fn a_demand_names_the_lost_blocks_that_are_not_paid_for_and_binds_the_provider_to_a_head() {
    let mut scene = Scene::funded("--term");
    assert!(scene.text("deal").starts_with(b"surety-escrow 1\n"));
    scene.lose(3..5);
    let lost = scene.tenant.audits("damaged")["lost_blocks"].clone();
    scene.ok(&scene.tenant, "demand deal");
    assert!(scene.text("deal").starts_with(b"surety-escrow 2\n"));
    let demand = scene.deal().open_demand().unwrap().clone();
    assert_eq!((demand.blocks.len(), lost), (2, 2.into()));
    let million = demand.blocks.select(0).unwrap().batch.blocks(0..1_000_000).into();
    let sample = demand.sample(&million);
    assert!(demand.blocks.is_subset(&sample) && sample.len() == 8192);
    assert_eq!(number(&scene.ok(&scene.provider, "answer deal")["owed"], "bits"), 2 * BLOCK_BITS);
    scene.pay();

    let (tenant, receipt) = (scene.tenant.clone(), "audit --receipt receipt --contract deal");
    scene.cluster.roll_back("", || {
        tenant.put("g", &noise(1, 9000));
        tenant.run(receipt).exits(4);
    });
    scene.ok(&scene.tenant, "demand deal --receipt receipt");
    assert!(scene.deal().open_demand().unwrap().blocks.is_empty());
    scene.run(&scene.provider, "answer deal").fails(4, "has signed for commit 2, and answers for 1");
}

#[test]
fn mended_bits_have_their_own_price_and_do_not_pay_for_a_later_loss() {
    let mut scene = Scene::new();
    scene.offer("dear", "--mended-price=201sat").fails(1, "would cost more than a lost one");
    scene.fund("deal", "--term --mended-price=100sat");
    scene.cluster.settle();
    (0..7).for_each(|block| damage::flip(&damage::largest(&scene.cluster.data), block * SMALL_BLOCK + 70));
    scene.tenant.ok("audit --receipt receipt --contract deal");
    assert_eq!(number(&scene.ok(&scene.tenant, "claim deal receipt")["owed"], "sat"), 700);
    scene.pay();
    scene.run(&scene.tenant, "claim deal receipt").fails(1, "no damage that has not been paid for");

    scene.lose(0..1);
    scene.tenant.run("audit --receipt later --contract deal").exits(4);
    assert_eq!(
        number(&scene.ok(&scene.tenant, "claim deal receipt later")["owed"], "sat"),
        BLOCK_BITS * PRICE
    );
    scene.stands("owed", "provider", 6);
}

#[test]
fn a_device_from_an_owners_kit_goes_on_with_the_contract_and_other_roles_cannot() {
    let scene = Scene::funded("");
    scene.run(&scene.tenant.invite("agent", "append"), "demand deal").fails(1, "has no escrow key");
    assert_eq!(scene.ok(&scene.tenant.invite("new", "owner"), "release deal")["stage"], "released");
}

#[test]
fn keys_that_no_hardware_wallet_can_sign_for_are_warned_about_before_the_deposit() {
    let scene = Scene::new();
    let other_index = scene.wallets[TENANT].key().replace("/0/7", "/0/8");
    let bare = scene.wallets[PROVIDER].key().replace("/0/7", "");
    assert!(scene.offer("bare", &format!("--wallet-key={bare}")).exits(0).stderr.contains("BIP 388"));
    assert!(!scene.offer("deal", "").exits(0).stderr.contains("BIP 388"));
    assert!(scene.accept("deal", &format!("--wallet-key={other_index}")).exits(0).stderr.contains("BIP 388"));
    assert!(scene.run(&scene.provider, "status deal").exits(0).stderr.contains("BIP 388"));
}
