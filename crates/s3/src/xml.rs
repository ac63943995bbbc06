//! S3's documents, where the gateway keeps or picks one out itself.

use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};

pub(crate) fn parse<T: for<'a> Deserialize<'a>>(xml: &[u8]) -> Option<T> {
    let mut reader = Deserializer::new(xml);
    T::deserialize(&mut reader).ok().filter(|_| reader.expect_eof().is_ok())
}

pub(crate) fn write(document: &impl Serialize) -> Vec<u8> {
    let mut xml = Vec::new();
    document.serialize(&mut Serializer::new(&mut xml)).expect("XML is written into memory");
    xml
}
