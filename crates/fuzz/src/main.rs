//! The fuzzer. `SURETY_PARSER` names the parser, and its examples are written to `SURETY_CORPUS` first.

#![no_main]

use std::sync::LazyLock;

use surety_fuzz::{PARSERS, Parser};

static PARSER: LazyLock<&Parser> = LazyLock::new(|| {
    let name = std::env::var("SURETY_PARSER").unwrap_or_default();
    PARSERS.iter().find(|parser| parser.name == name).expect("SURETY_PARSER names a parser")
});

fn write_examples() {
    let corpus =
        std::path::PathBuf::from(std::env::var_os("SURETY_CORPUS").expect("SURETY_CORPUS names a folder"));
    for (number, example) in (PARSER.examples)().iter().enumerate() {
        std::fs::write(corpus.join(format!("example-{number}")), example).expect("the corpus takes a file");
    }
}

libfuzzer_sys::fuzz_target!(init: write_examples(), |bytes: &[u8]| {
    (PARSER.parse)(bytes);
});
