//! The keys of the parties' wallets, and the wallet policy (BIP 388) by which a hardware wallet signs for them.
//!
//! A policy has only keys of the form `XPUB/<M;N>/*`, and an address takes the same index in all of them.

use std::str::FromStr;

use bitcoin::bip32::ChildNumber;
use bitcoin::{Network, NetworkKind};
use miniscript::{DefiniteDescriptorKey, DescriptorPublicKey, MiniscriptKey};

use crate::error::{Result, ensure, refuse};
use crate::money::TEXT_BYTES_MAX;

/// What a hardware wallet must register before it signs a spend of the deposit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WalletPolicy {
    /// The descriptor, with `@0` and `@1` for the keys.
    pub template: String,
    /// The provider's extended key, and the tenant's.
    pub keys: [String; 2],
    /// The deposit is at the receiving address with this index.
    pub index: u32,
}

/// A key as a policy has it: the extended key with its origin, its branch and its index.
pub(crate) fn policy_key(text: &str) -> Option<(&str, u32, u32)> {
    let DescriptorPublicKey::XPub(extended) = text.parse().ok()? else { return None };
    let [ChildNumber::Normal { index: branch }, ChildNumber::Normal { index }] = extended.derivation_path[..]
    else {
        return None;
    };
    Some((text.rsplitn(3, '/').last()?, branch, index))
}

impl WalletPolicy {
    /// `None` unless both keys fit one. `descriptor` has them as [`DefiniteDescriptorKey`] shows them.
    pub(crate) fn of(descriptor: &str, keys: [&str; 2]) -> Option<Self> {
        let [provider, tenant] = [policy_key(keys[0])?, policy_key(keys[1])?];
        let mut template = descriptor.split('#').next()?.to_owned();
        for (number, (key, (_, branch, _))) in keys.into_iter().zip([provider, tenant]).enumerate() {
            let branches = if branch == 0 { "**".into() } else { format!("<{branch};{}>/*", branch ^ 1) };
            template = template.replace(&format!("({key})"), &format!("(@{number}/{branches})"));
        }
        (provider.2 == tenant.2 && provider.0 != tenant.0).then(|| Self {
            template,
            keys: [provider.0.into(), tenant.0.into()],
            index: provider.2,
        })
    }
}

/// Picks one key from a range such as `XPUB/**`, `XPUB/<0;1>/*` or `XPUB/0/*`: that on its first branch
/// with the index of `other`, or 0. Any other text stays as it is.
pub fn single_key(text: &str, other: Option<&str>) -> String {
    let text = text.trim();
    let index = other.and_then(policy_key).map_or(0, |(.., index)| index);
    let on_first_branch = || {
        let (key, branches) = text.strip_suffix("/*")?.rsplit_once('/')?;
        Some((key, branches.trim_start_matches('<').split(';').next()?))
    };
    let range = text.strip_suffix("/**").map(|key| (key, "0")).or_else(on_first_branch);
    range.map_or_else(|| text.into(), |(key, branch)| format!("{key}/{branch}/{index}"))
}

/// An error never repeats `text`, which may be a private key.
pub(crate) fn wallet_key(text: &str, network: Network) -> Result<DefiniteDescriptorKey> {
    let key = DefiniteDescriptorKey::from_str(text).ok().filter(|_| text.len() <= TEXT_BYTES_MAX);
    let Some(key) = key.filter(|key| !key.is_uncompressed() && !key.is_x_only_key()) else {
        return refuse(
            "the wallet key is not one public key; give 66 hexadecimal digits, or an extended public key with a \
             path, such as [d34db33f/48h/1h/0h/2h]tpub…/**",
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
    use bitcoin::bip32::{Xpriv, Xpub};
    use bitcoin::secp256k1::Secp256k1;

    use super::*;

    fn account(seed: u8) -> String {
        let key =
            Xpub::from_priv(&Secp256k1::new(), &Xpriv::new_master(Network::Signet, &[seed; 32]).unwrap());
        format!("[d34db33f/48'/1']{key}")
    }

    #[test]
    fn a_range_gives_the_key_at_the_other_partys_index() {
        let (own, other) = (account(1), format!("{}/0/7", account(2)));
        for (suffix, path) in
            [("/**", "/0/7"), ("/<2;3>/*", "/2/7"), ("/1/*", "/1/7"), ("/0/3", "/0/3"), ("", "")]
        {
            assert_eq!(single_key(&format!(" {own}{suffix}\n"), Some(&other)), format!("{own}{path}"));
        }
        assert_eq!(single_key(&format!("{own}/**"), None), format!("{own}/0/0"));
    }

    #[test]
    fn only_keys_with_a_branch_and_one_index_make_a_policy() {
        let policy = |first: &str, second: &str| {
            let keys = [account(1) + first, account(2) + second];
            WalletPolicy::of(&format!("f(pk({}),pk({}))#sum", keys[0], keys[1]), [&keys[0], &keys[1]])
        };
        let found = policy("/0/7", "/2/7").unwrap();
        assert_eq!((&found.template[..], found.index), ("f(pk(@0/**),pk(@1/<2;3>/*))", 7));
        assert_eq!(found.keys, [account(1), account(2)]);
        assert_eq!([policy("/0/7", "/0/8"), policy("/0/7", "/7"), policy("", "")], [None, None, None]);
    }
}
