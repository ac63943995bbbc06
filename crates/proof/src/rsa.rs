//! The RSA tags of *Accountable Storage*. With a block's bytes as the number `v`:
//!
//! ```text
//! tag:       T = (h(id)·g^v)^d mod N
//! prover:    μ = Σ c_i·v_i, as an integer
//! verifier:  (Π T_i^c_i)^e = g^μ · Π h(id_i)^c_i mod N
//! ```
//!
//! Anyone can turn the tag of `v` into one of `v mod e`. So the equation proves possession only for
//! tags that are known to be the tenant's own, and the caller must first check a signature on each.
//!
//! Both sides must be units modulo N. One term that is zero modulo a factor of N makes its side zero
//! there, and the equation then says nothing about any other tag modulo that factor.

use rug::Integer;
use rug::integer::{IsPrime, Order};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;
use surety_sketch::BlockId;

use crate::Seed;

const E: u32 = 65_537;
/// There are 168 primes up to here, so the exponent that clears them takes under a second.
const SMOOTH_MAX: u32 = 1000;
const MODULUS_BITS_MIN: u32 = 2048;
const MODULUS_BITS_MAX: u32 = 4096;
/// Three primes make a tag twice as fast as two. With 2,048 bits, the number field sieve is still
/// the best way to find one.
const PRIME_BITS: [u32; 3] = [683, 683, 682];
/// A sum of 2^64 products with a coefficient of 128 bits is this much longer than a block.
const SUM_EXTRA_BYTES: usize = 24;

/// Why a key is not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The modulus is too short or too long.
    #[error("the RSA modulus has {0} bits, and it must have from {MODULUS_BITS_MIN} to {MODULUS_BITS_MAX}")]
    Size(usize),
    /// The modulus is plainly easy to factor.
    #[error("the RSA modulus is weak: it is a prime or a power, or has a small factor")]
    Weak,
    /// The primes are not those of the modulus.
    #[error("the RSA primes do not belong to the modulus")]
    Primes,
}

/// Little-endian. GMP takes whole words many times faster than bytes.
fn integer(bytes: &[u8]) -> Integer {
    let (words, rest) = bytes.as_chunks();
    let last = rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
    let words = Vec::from_iter(words.iter().copied().map(u64::from_le_bytes).chain([last]));
    Integer::from_digits(&words, Order::Lsf)
}

fn bytes_of(number: &Integer) -> Vec<u8> {
    number.to_digits(Order::Lsf)
}

/// μ. The default is the sum of no blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sum(Integer);

impl Sum {
    /// Adds one block.
    pub fn add(&mut self, seed: &Seed, id: BlockId, block: &[u8]) {
        self.0 += &integer(block) * &Integer::from(seed.coefficient(id));
    }

    /// Adds the sum of other blocks under the same seed.
    pub fn combine(&mut self, other: &Self) {
        self.0 += &other.0;
    }
}

impl Serialize for Sum {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&bytes_of(&self.0))
    }
}

impl<'de> Deserialize<'de> for Sum {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        ByteBuf::deserialize(deserializer).map(|bytes| Self(integer(&bytes)))
    }
}

/// N, and what follows from it. `g` comes from a hash of N, so that nobody can choose it.
#[derive(Clone, Debug)]
pub struct PublicKey {
    is_forgiving: bool,
    n: Integer,
    g: Integer,
    hash_key: [u8; 32],
    tag_bytes: usize,
}

impl PublicKey {
    /// Checks a little-endian modulus: its size first, before any arithmetic.
    pub fn new(modulus: &[u8]) -> Result<Self, KeyError> {
        let bits = modulus.len() * 8 - modulus.last().map_or(0, |top| top.leading_zeros() as usize);
        if !(MODULUS_BITS_MIN as usize..=MODULUS_BITS_MAX as usize).contains(&bits) {
            return Err(KeyError::Size(bits));
        }
        let n = integer(modulus);
        if n.significant_bits() as usize != bits {
            return Err(KeyError::Size(n.significant_bits() as usize));
        }
        if Integer::from(Integer::primorial(1 << 16)).gcd(&n) != 1
            || n.is_perfect_power()
            || n.is_probably_prime(1) != IsPrime::No
        {
            return Err(KeyError::Weak);
        }
        let hash_key = blake3::derive_key("surety 1 rsa hash", modulus);
        let key = Self { is_forgiving: false, n, g: Integer::new(), hash_key, tag_bytes: modulus.len() };
        let g = key.hash(b"g");
        if key.is_unit(&g) { Ok(Self { g, ..key }) } else { Err(KeyError::Weak) }
    }

    /// The length of a tag.
    pub fn tag_bytes(&self) -> usize {
        self.tag_bytes
    }

    /// Whether `sum` could only have been made from the blocks that have these tags, each of at
    /// most `block_bytes`, after `seed` was known. For blocks of 64 KiB it takes about a second.
    pub fn verify<'a>(
        &self,
        seed: &Seed,
        tags: impl IntoIterator<Item = (BlockId, &'a [u8])>,
        sum: &Sum,
        block_bytes: usize,
    ) -> bool {
        if sum.0.significant_digits::<u8>() > block_bytes + SUM_EXTRA_BYTES {
            return false;
        }
        let mut left = Integer::from(1);
        let mut right = self.power(self.g.clone(), &sum.0);
        for (id, tag) in tags {
            let coefficient = Integer::from(seed.coefficient(id));
            left = left * self.power(integer(tag), &coefficient) % &self.n;
            right = right * self.power(self.hash(&id.to_bytes()), &coefficient) % &self.n;
        }
        let left = self.power(left, &E.into());
        self.is_unit(&left) && (left == right || (self.is_forgiving && self.has_small_order(left, right)))
    }

    /// Whether each tag, and the hash of each id, is a unit. If not, no sum verifies, and only the
    /// tenant can be to blame: it knows a factor of N, and nobody else does.
    pub fn are_units<'a>(&self, tags: impl IntoIterator<Item = (BlockId, &'a [u8])>) -> bool {
        let multiply = |product: Integer, (id, tag): (BlockId, &[u8])| {
            product * integer(tag) * self.hash(&id.to_bytes()) % &self.n
        };
        self.is_unit(&tags.into_iter().fold(Integer::from(1), multiply))
    }

    fn is_unit(&self, number: &Integer) -> bool {
        Integer::from(number.gcd_ref(&self.n)) == 1
    }

    /// A key whose [`Self::verify`] overlooks a difference of smooth order. A tenant can put one in
    /// a tag, such as −1, so that the tag passes under some seeds and fails under others. Any other
    /// wrong tag passes under at most one seed in 1,000. A prover still cannot make such a
    /// difference without factoring N.
    pub fn forgiving(self) -> Self {
        Self { is_forgiving: true, ..self }
    }

    /// Whether the order of `left / right` has no prime factor past [`SMOOTH_MAX`].
    fn has_small_order(&self, left: Integer, right: Integer) -> bool {
        let primes = (2..=SMOOTH_MAX).filter(|number| (2..*number).all(|factor| number % factor != 0));
        let power_of =
            |prime: u32| Integer::from(Integer::u_pow_u(prime, self.n.significant_bits() / prime.ilog2()));
        let exponent: Integer = primes.map(power_of).product();
        right.invert(&self.n).is_ok_and(|inverse| self.power(left * inverse % &self.n, &exponent) == 1)
    }

    /// h: a square that is spread evenly over all squares modulo N.
    fn hash(&self, input: &[u8]) -> Integer {
        let mut bytes = vec![0; self.tag_bytes + 16];
        blake3::Hasher::new_keyed(&self.hash_key).update(input).finalize_xof().fill(&mut bytes);
        integer(&bytes).square() % &self.n
    }

    fn power(&self, base: Integer, exponent: &Integer) -> Integer {
        base.pow_mod(exponent, &self.n).expect("no exponent here is negative")
    }
}

/// The secret primes, each little-endian.
#[derive(Clone, Serialize, Deserialize)]
pub struct Primes(Vec<ByteBuf>);

impl Primes {
    /// Fresh primes for a modulus of 2,048 bits, from the random bytes that `fill` gives.
    pub fn generate(fill: &mut impl FnMut(&mut [u8])) -> Self {
        Self(PRIME_BITS.map(|bits| bytes_of(&prime(bits, fill)).into()).into())
    }

    /// Their product, little-endian.
    pub fn modulus(&self) -> Vec<u8> {
        bytes_of(&self.0.iter().map(|prime| integer(prime)).product())
    }
}

/// A random prime of `bits` bits. Its top three bits are set, so that a product of three is as long as all three
/// together.
fn prime(bits: u32, fill: &mut impl FnMut(&mut [u8])) -> Integer {
    loop {
        let mut random = vec![0; bits.div_ceil(8) as usize];
        fill(&mut random);
        let prime = (integer(&random).keep_bits(bits) | Integer::from(7) << (bits - 3)).next_prime();
        if prime.significant_bits() == bits && prime.mod_u(E) != 1 {
            return prime;
        }
    }
}

/// The work modulo one prime.
struct Factor {
    p: Integer,
    d: Integer,
    /// 1 modulo p, and 0 modulo the other primes: its weight in the Chinese remainder theorem.
    weight: Integer,
}

/// What makes tags.
pub struct PrivateKey {
    public: PublicKey,
    factors: Vec<Factor>,
}

impl PrivateKey {
    /// Checks that `primes` are those of `public`.
    pub fn new(public: PublicKey, primes: &Primes) -> Result<Self, KeyError> {
        let fits = |prime: &ByteBuf| prime.len() <= public.tag_bytes;
        if primes.0.len() > 4 || !primes.0.iter().all(fits) || integer(&primes.modulus()) != public.n {
            return Err(KeyError::Primes);
        }
        let factor = |prime: &ByteBuf| {
            let p = Some(integer(prime)).filter(|p| *p > 2)?;
            let order = Integer::from(&p - 1);
            let others = Integer::from(&public.n / &p);
            let d = Integer::from(E).invert(&order).ok()?;
            let weight = others.clone().invert(&p).ok()? * others;
            Some(Factor { p, d, weight })
        };
        let factors = primes.0.iter().map(factor).collect::<Option<_>>().ok_or(KeyError::Primes)?;
        Ok(Self { public, factors })
    }

    /// The tag of a block, or `None` if the machine miscalculated. A tag that is wrong modulo one
    /// prime would give the others away, so each is checked against a second calculation.
    pub fn tag(&self, id: BlockId, block: &[u8]) -> Option<Vec<u8>> {
        let v = integer(block);
        let h = self.public.hash(&id.to_bytes());
        let base = |Factor { p, .. }: &Factor| {
            // The order is worked out each time, so that a fault in it cannot be in both calculations.
            let order = Integer::from(p - 1);
            // The exponent must not be 0.
            let exponent = Integer::from(&v % &order) + order;
            self.public.g.clone().secure_pow_mod(&exponent, p) * &h % p
        };
        let part = |factor: &Factor| base(factor).secure_pow_mod(&factor.d, &factor.p) * &factor.weight;
        let tag = self.factors.iter().map(part).sum::<Integer>() % &self.public.n;
        let raised = self.public.power(tag.clone(), &E.into());
        let mut bytes = bytes_of(&tag);
        bytes.resize(self.public.tag_bytes, 0);
        self.factors.iter().all(|factor| raised.is_congruent(&base(factor), &factor.p)).then_some(bytes)
    }
}

impl std::fmt::Debug for Primes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Primes(..)")
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};
    use surety_sketch::BatchId;

    fn primes_from(seed: u64) -> Primes {
        let mut rng = SmallRng::seed_from_u64(seed);
        Primes::generate(&mut |bytes| rng.fill_bytes(bytes))
    }

    use super::*;

    fn keys() -> (PublicKey, PrivateKey) {
        let primes = primes_from(1);
        let public = PublicKey::new(&primes.modulus()).unwrap();
        (public.clone(), PrivateKey::new(public, &primes).unwrap())
    }

    #[test]
    fn only_the_sum_of_the_tagged_blocks_verifies() {
        let (public, private) = keys();
        let seed = Seed([1; 32]);
        let batch = BatchId::from_bytes([2; 20]);
        assert_eq!(public.n.significant_bits(), 2048);
        let blocks = [vec![], vec![0; 300], vec![255; 300], b"eleven byte".to_vec()];
        let tags = Vec::from_iter(
            (0..).zip(&blocks).map(|(at, block)| private.tag(batch.block(at), block).unwrap()),
        );
        let holds = |blocks: &[Vec<u8>], order: [u32; 4], seed_used: Seed| {
            let mut sum = Sum::default();
            (0..).zip(blocks).for_each(|(at, block)| sum.add(&seed_used, batch.block(at), block));
            public.verify(
                &seed,
                order.iter().zip(&tags).map(|(at, tag)| (batch.block(*at), &tag[..])),
                &sum,
                300,
            )
        };
        assert!(holds(&blocks, [0, 1, 2, 3], seed));
        assert!(!holds(&blocks, [1, 0, 2, 3], seed));
        assert!(!holds(&blocks, [0, 1, 2, 3], Seed([3; 32])));
        assert!(!holds(&blocks[..3], [0, 1, 2, 3], seed));
        let mut altered = blocks.clone();
        altered[2][299] ^= 1;
        assert!(!holds(&altered, [0, 1, 2, 3], seed));
    }

    #[test]
    fn a_negated_tag_passes_under_some_seeds_and_a_forgiving_key_takes_it_under_all() {
        let (public, private) = keys();
        let id = BlockId::from_bytes([2; 24]);
        let negated = (&public.n - integer(&private.tag(id, b"block").unwrap())).to_digits::<u8>(Order::Lsf);
        let holds = |key: &PublicKey, seed: u8, block: &[u8]| {
            let seed = Seed([seed; 32]);
            let mut sum = Sum::default();
            sum.add(&seed, id, block);
            key.verify(&seed, [(id, &negated[..])], &sum, 100)
        };
        let failing = Vec::from_iter((0..16).filter(|seed| !holds(&public, *seed, b"block")));
        assert!((1..16).contains(&failing.len()));
        let forgiving = public.forgiving();
        assert!(holds(&forgiving, failing[0], b"block") && !holds(&forgiving, failing[0], b"clock"));
    }

    #[test]
    fn a_wrong_tag_cannot_hide_behind_an_id_whose_hash_shares_a_factor_with_the_modulus() {
        let small = Integer::from(65_543);
        let large = [1020u32, 1021].map(|bits| (Integer::from(1) << bits).next_prime());
        let primes = Primes([&small, &large[0], &large[1]].map(|prime| bytes_of(prime).into()).into());
        let public = PublicKey::new(&primes.modulus()).unwrap();
        let private = PrivateKey::new(public.clone(), &primes).unwrap();
        let batch = BatchId::from_bytes([2; 20]);
        let shield =
            (1..).map(|index| batch.block(index)).find(|id| public.hash(&id.to_bytes()).is_divisible(&small));
        let ids = [shield.unwrap(), batch.block(0)];
        let mut tags = ids.map(|id| private.tag(id, b"block").unwrap());
        // It stays right modulo the large primes.
        tags[1] = bytes_of(&((integer(&tags[1]) + &public.n / small) % &public.n));

        let seed = Seed([1; 32]);
        let mut sum = Sum::default();
        ids.iter().for_each(|id| sum.add(&seed, *id, b"block"));
        let pairs = || ids.into_iter().zip(tags.iter().map(Vec::as_slice));
        assert!(
            !public.verify(&seed, pairs(), &sum, 100)
                && !public.clone().forgiving().verify(&seed, pairs(), &sum, 100)
        );
        assert!(!public.are_units(pairs()) && public.are_units(pairs().skip(1)));
    }

    #[test]
    fn a_sum_that_is_longer_than_any_true_one_is_refused() {
        let (public, private) = keys();
        let seed = Seed([1; 32]);
        let order: Integer = private.factors.iter().map(|factor| Integer::from(&factor.p - 1)).product();
        assert!(public.verify(&seed, [], &Sum(order.clone()), 256));
        assert!(!public.verify(&seed, [], &Sum(order), 200));
    }

    #[test]
    fn a_miscalculated_tag_is_withheld() {
        let (_, mut private) = keys();
        private.factors[1].d += 2;
        assert_eq!(private.tag(BlockId::from_bytes([2; 24]), b"block"), None);
    }

    #[test]
    fn weak_and_huge_keys_are_refused() {
        let refusal = |n: Integer| PublicKey::new(&bytes_of(&n)).unwrap_err();
        let p = prime(1024, &mut |bytes| bytes.fill(7));
        let (public, _) = keys();
        assert_eq!(refusal(Integer::new()), KeyError::Size(0));
        assert_eq!(refusal(p.clone() * prime(1023, &mut |bytes| bytes.fill(7))), KeyError::Size(2047));
        assert_eq!(refusal(Integer::from(1) << 80_000_000), KeyError::Size(80_000_001));
        assert_eq!(refusal(p.square()), KeyError::Weak);
        assert_eq!(refusal(public.n.clone() * 65_521), KeyError::Weak);
        assert_eq!(refusal((Integer::from(1) << 2203) - 1), KeyError::Weak);
        assert_eq!(PublicKey::new(&[vec![7], vec![0; 256]].concat()).unwrap_err(), KeyError::Size(3));
        assert_eq!(PrivateKey::new(public, &primes_from(2)).err(), Some(KeyError::Primes));
    }
}
