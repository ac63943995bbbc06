//! Prices, and the addresses and keys of the parties' own wallets.

use std::str::FromStr;

use bitcoin::{Address, Amount, Network, NetworkKind};
use miniscript::{DefiniteDescriptorKey, DescriptorPublicKey, MiniscriptKey};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, ensure, refuse};

/// A key with its origin has about 150.
const TEXT_BYTES_MAX: usize = 1000;

/// What one damaged bit costs, in thousandths of a satoshi.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Price(pub u64);

impl Price {
    /// The price of `bits`, rounded up to a satoshi, and no more than `limit`.
    pub(crate) fn of(self, bits: u64, limit: Amount) -> Amount {
        let sats = (u128::from(self.0) * u128::from(bits)).div_ceil(1000);
        Amount::from_sat(sats.min(limit.to_sat().into()) as u64)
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

/// An error never repeats `text`, which may be a private key.
pub(crate) fn wallet_key(text: &str, network: Network) -> Result<DefiniteDescriptorKey> {
    let key = DefiniteDescriptorKey::from_str(text).ok().filter(|_| text.len() <= TEXT_BYTES_MAX);
    let Some(key) = key.filter(|key| !key.is_uncompressed() && !key.is_x_only_key()) else {
        return refuse(
            "the wallet key is not one public key; give 66 hexadecimal digits, or an extended public key with a \
             path that has no `*`, such as [d34db33f/84h/1h/0h]tpub…/0/7",
        );
    };
    if let DescriptorPublicKey::XPub(extended) = key.as_descriptor_public_key() {
        ensure(
            extended.xkey.network == NetworkKind::from(network),
            format!(
                "the wallet key is for the wrong network: the contract is on {network}; use a wallet on that one"
            ),
        )?;
        let depth = usize::from(extended.xkey.depth) + extended.derivation_path.len();
        ensure(depth <= 255, "the wallet key's path is too long; use one of the wallet's usual keys")?;
    }
    Ok(key)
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
        assert_eq!(Price(1).of(1001, Amount::MAX_MONEY), Amount::from_sat(2));
        assert_eq!(Price(u64::MAX).of(u64::MAX, Amount::ONE_BTC), Amount::ONE_BTC);
    }
}
