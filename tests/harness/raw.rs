//! A client that speaks the protocol itself, with a kit's keys, and can send what the SDK never would.
//! It follows `docs/formats.md`.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteArray, ByteBuf};
use surety_flexlist::{Hash, Root};
use surety_proof::public::{TagKey, TagSecret};
use surety_proof::{AuditKey, Digest, PublicKey};
use surety_protocol::token::{Kind, Token};
use surety_protocol::{Code, Credentials, DeviceCert, Head, Reply, Request, SignedHead, Tip, encode};
use surety_sketch::{BatchId, BlockId, Epoch, Params, RangeTree, Record, ScopeId, TenantId};
use surety_transport::{Link, LinkError};

use super::Device;

const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub struct Keys {
    pub tenant: TenantId,
    pub params: Params,
    pub credentials: Credentials,
    pub device: DeviceCert,
    pub owner: PublicKey,
    pub tip: Tip,
    pub tag_key: Option<TagKey>,
    pub tag_secret: Option<TagSecret>,
    pub owner_secret: Option<ByteArray<32>>,
    pub data: Option<ByteArray<32>>,
    pub audit: Option<ByteArray<32>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kit {
    Plain(Keys),
}

impl Token for Kit {
    const KIND: Kind = Kind::Kit;
}

/// A batch, an offset, a stored length and a length.
pub type Location = (BatchId, u32, u32, u32);
/// Content, mode, owner, group, time and attributes.
pub type Entry = (Content, u16, u32, u32, (i64, u32), std::collections::BTreeMap<String, ByteBuf>);

#[derive(Clone, Serialize)]
pub enum Content {
    File(Root, Option<[u64; 2]>),
    Symlink(ByteBuf),
}

#[derive(Clone, Serialize)]
pub enum Op {
    Chunk(Hash, Location),
    Put(ByteBuf, Entry),
    Remove(ByteBuf),
    Forget(u64),
    KeptVersion(ByteBuf, (u64, u64, Option<Entry>)),
}

pub fn put(name: &str, content: Content) -> Op {
    Op::Put(name.as_bytes().to_vec().into(), (content, 0o644, 0, 0, (0, 0), Default::default()))
}

pub struct Raw {
    pub keys: Keys,
    link: Link,
    runtime: tokio::runtime::Runtime,
}

fn cipher(key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).unwrap())
}

/// A block's nonce is its index in its batch, padded with zeros.
fn block_nonce(id: BlockId) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..4].copy_from_slice(&id.index.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Raw {
    /// Has the owner `device` export a kit, and connects with it.
    pub fn new(device: &Device, role: &str) -> Self {
        Self::with_kit(&device.run(&format!("key export --role {role}")).exits(0).stdout)
    }

    /// Connects with the key of a device that [`Device::invite`] made.
    pub fn like(device: &Device) -> Self {
        Self::with_kit(&std::fs::read(device.home.with_extension("kit")).unwrap())
    }

    fn with_kit(text: &[u8]) -> Self {
        let Kit::Plain(keys) = Kit::from_text(text).unwrap();
        let link = Link::new(&keys.credentials, TIMEOUT).unwrap();
        Self { keys, link, runtime: super::runtime() }
    }

    /// The same keys, over a connection with other credentials.
    pub fn connected_as(self, credentials: &Credentials) -> Self {
        Self { link: Link::new(credentials, TIMEOUT).unwrap(), ..self }
    }

    /// Talks to one node, and takes its first refusal for an answer.
    pub fn only_at(self, address: &str) -> Self {
        let credentials =
            Credentials { addresses: vec![address.to_owned()], ..self.keys.credentials.clone() };
        Self { link: Link::new(&credentials, TIMEOUT).unwrap().without_failover(), ..self }
    }

    pub fn send(&self, request: &Request, data: &[u8]) -> Result<(Reply, Vec<u8>), Code> {
        self.runtime.block_on(self.link.exchange(request, data.to_vec().into(), &|_| {})).map_err(|error| {
            match error {
                LinkError::Refused(refusal) => refusal.code,
                other => panic!("{other}"),
            }
        })
    }

    pub fn refusal(&self, request: &Request, data: &[u8]) -> Option<Code> {
        self.send(request, data).err()
    }

    /// The vault's newest head, and the blocks that are live in it.
    pub fn chain(&self) -> (Tip, RangeTree) {
        let Ok((Reply::Heads { tip, heads, .. }, _)) = self.send(&Request::Heads(0), &[]) else {
            panic!("no heads")
        };
        let mut live = RangeTree::new();
        heads.iter().for_each(|stored| stored.signed.unverified().unwrap().apply(&mut live));
        (tip, live)
    }

    /// A record with a true tag and checksum, whatever its ciphertext is.
    pub fn record(&self, id: BlockId, ciphertext: &[u8]) -> Vec<u8> {
        let payload = [&(ciphertext.len() as u32).to_le_bytes(), ciphertext].concat();
        Record::assemble(
            id,
            AuditKey::new(&self.keys.params, &self.keys.audit.unwrap()).tag(id, &payload),
            &payload,
        )
    }

    /// Opens a new batch.
    pub fn open(&self) -> BatchId {
        let Ok((Reply::Opened(batch), _)) = self.send(
            &Request::OpenBatch {
                uuid: self.keys.device.scope.stamp(Epoch::FIRST, rand::random()),
                upkeep: false,
            },
            &[],
        ) else {
            panic!("not opened")
        };
        batch
    }

    fn batch_cipher(&self, batch: BatchId) -> LessSafeKey {
        let secret = blake3::derive_key("surety 1 batch keys", &*self.keys.data.unwrap());
        cipher(blake3::keyed_hash(&secret, &batch.to_bytes()).as_bytes())
    }

    /// The ciphertext of the block `id` with these bytes.
    pub fn encrypt(&self, id: BlockId, plain: &[u8]) -> Vec<u8> {
        let mut text = plain.to_vec();
        let key = self.batch_cipher(id.batch);
        key.seal_in_place_append_tag(block_nonce(id), Aad::empty(), &mut text).unwrap();
        text
    }

    /// The plaintext of a record, if this key's data secret opens it.
    pub fn decrypt(&self, record: &Record) -> Option<Vec<u8>> {
        let id = record.id();
        let mut text = record.payload()[4..].to_vec();
        let key = self.batch_cipher(id.batch);
        Some(key.open_in_place(block_nonce(id), Aad::empty(), &mut text).ok()?.to_vec())
    }

    /// Stores a batch of one block.
    pub fn upload(&self, plain: &[u8]) -> BlockId {
        let id = self.open().block(0);
        self.send(
            &Request::Write { batch: id.batch, seal: Some(1) },
            &self.record(id, &self.encrypt(id, plain)),
        )
        .unwrap();
        id
    }

    /// The next head, which `change` may alter before its root is worked out.
    pub fn head(&self, change: impl FnOnce(&mut Head)) -> SignedHead {
        let (previous, mut live) = self.chain();
        let mut head = Head {
            tenant: self.keys.tenant,
            previous,
            time: 0,
            checkpoint: false,
            added: RangeTree::new(),
            removed: RangeTree::new(),
            live_root: Digest::default(),
            commit: Vec::new(),
            parity: Vec::new(),
            ancestors: Vec::new(),
        };
        change(&mut head);
        head.apply(&mut live);
        Head { live_root: Digest::of_ranges(&live), ..head }
            .sign(&self.keys.credentials.key, &self.keys.device)
    }

    /// Commits `ops`, dated 1970, and makes `blocks` live with them.
    pub fn commit(&self, ops: &[Op], blocks: &[BlockId]) {
        self.commit_in(1, ops, blocks);
    }

    /// The same, in this version of the format.
    pub fn commit_in(&self, format: u8, ops: &[Op], blocks: &[BlockId]) {
        #[derive(Serialize)]
        struct Address {
            copies: [Vec<RangeTree>; 2],
            hash: ByteArray<32>,
        }
        let items: Vec<u8> = ops.iter().flat_map(|op| rmp_serde::to_vec(op).unwrap()).collect();
        let frame = zstd::bulk::compress(&items, 1).unwrap();
        let body = [[(frame.len() as u32).to_le_bytes(); 2].as_flattened(), &frame].concat();
        let copies = [self.upload(&body), self.upload(&body)];
        let mut address = encode(&Address {
            copies: copies.map(|id| vec![[id].into_iter().collect()]),
            hash: ByteArray::new(blake3::hash(&body).into()),
        });
        let key = blake3::derive_key("surety 1 commit addresses", &*self.keys.data.unwrap());
        let nonce = rand::random::<[u8; 12]>();
        cipher(&key)
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut address)
            .unwrap();
        #[derive(Serialize)]
        struct Parts {
            addresses: [(ScopeId, ByteBuf); 1],
        }
        let sealed = [&nonce[..], &address].concat();
        let head = self.head(|head| {
            head.added = copies.iter().chain(blocks).copied().collect();
            head.commit = match self.keys.device.scope {
                ScopeId::NONE => [vec![format], sealed].concat(),
                scope => {
                    [vec![format | Head::IN_PARTS], encode(&Parts { addresses: [(scope, sealed.into())] })]
                        .concat()
                }
            };
        });
        self.send(&Request::Swap { head, again: false }, &[]).unwrap();
    }

    /// The name of a chunk with these bytes.
    pub fn name(&self, chunk: &[u8]) -> Hash {
        let digest = blake3::hash(chunk);
        let salt = blake3::keyed_hash(
            &blake3::derive_key("surety 1 chunk names", &*self.keys.data.unwrap()),
            digest.as_bytes(),
        );
        Hash(blake3::derive_key("surety 1 chunk", &[*salt.as_bytes(), *digest.as_bytes()].concat()))
    }
}
