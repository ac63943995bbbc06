//! Prices, and the addresses of the parties' own wallets.

use std::str::FromStr;

use bitcoin::{Address, Amount, Network};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, refuse};

/// The longest wallet key or address that is taken. A key with its origin has about 150 bytes.
pub(crate) const TEXT_BYTES_MAX: usize = 1000;

/// What one damaged bit costs, in thousandths of a satoshi.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Price(pub u64);

impl Price {
    /// The price of `bits`, in the same unit.
    pub(crate) fn of(self, bits: u64) -> u128 {
        u128::from(self.0) * u128::from(bits)
    }
}

impl FromStr for Price {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_ascii_lowercase();
        let millisats = match text.trim_end_matches('s').strip_suffix("msat") {
            Some(number) => number.trim_end().parse().ok(),
            None => text.parse().ok().and_then(|amount: Amount| amount.to_sat().checked_mul(1000)),
        };
        millisats
            .map(Self)
            .map_or_else(|| refuse("write a price that Bitcoin can pay, such as 5msat or 2sat"), Ok)
    }
}

impl std::fmt::Display for Price {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 % 1000 {
            0 => write!(f, "{} sat", self.0 / 1000),
            _ => write!(f, "{} msat", self.0),
        }
    }
}

pub(crate) fn address(text: &str, network: Network) -> Result<Address> {
    let Some(address) = Address::from_str(text).ok().filter(|_| text.len() <= TEXT_BYTES_MAX) else {
        return refuse("that is not a Bitcoin address; copy it again from the wallet");
    };
    address.require_network(network).or_else(|_| {
        refuse(format!(
            "the address is for the wrong network: the contract is on {network}; use a wallet on that one"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prices_are_read_with_their_unit_and_never_overflow() {
        for (text, millisats) in [("5msat", 5), (" 5 MSATS", 5), ("2sat", 2000), ("0.00000003 BTC", 3000)] {
            assert_eq!(text.parse::<Price>().unwrap(), Price(millisats), "{text}");
        }
        for text in
            ["", "5", "-1sat", "0.5sat", "1,5msat", "99999999999999999999msat", "18446744073709552sat"]
        {
            assert!(text.parse::<Price>().is_err(), "{text}");
        }
        assert_eq!(Price(u64::MAX).of(u64::MAX), u128::from(u64::MAX).pow(2));
    }
}
