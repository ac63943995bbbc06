//! Which blocks of a level share a stripe. This is the secret that the proof of retrievability rests on.

use crate::level::{Salt, Shape};

/// The stripes of one level. A place is a position in its rows, counted from the first.
pub struct Stripes {
    shape: Shape,
    /// For each row and stripe, the place.
    places: Vec<u32>,
    pub(crate) check_key: [u8; 32],
}

impl Stripes {
    /// Deals every row by a Fisher–Yates shuffle of its own, drawn from `secret` and `salt`.
    pub fn new(secret: &[u8; 32], salt: Salt, shape: Shape) -> Self {
        let mut stream = blake3::Hasher::new_keyed(secret).update(&salt.0).finalize_xof();
        let mut check_key = [0; 32];
        stream.fill(&mut check_key);
        let mut places = Vec::from_iter(0..(shape.rows() * shape.stripes) as u32);
        let mut words = vec![[0; 16]; shape.stripes];
        for row in places.chunks_mut(shape.stripes) {
            stream.fill(words.as_flattened_mut());
            for (at, word) in words.iter().enumerate() {
                row.swap(at, (u128::from_le_bytes(*word) % (at as u128 + 1)) as usize);
            }
        }
        Self { shape, places, check_key }
    }

    /// How the level is cut.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The places of a stripe, one in each row.
    pub fn places(&self, stripe: usize) -> impl Iterator<Item = usize> + '_ {
        self.places.iter().skip(stripe).step_by(self.shape.stripes).map(|place| *place as usize)
    }
}
