//! The fuzzer's starting points must stay valid, or it would get nowhere.

use surety_fuzz::PARSERS;

#[test]
fn every_parser_takes_its_examples_and_refuses_them_cut_short() {
    for parser in &PARSERS {
        let examples = (parser.examples)();
        assert!(!examples.is_empty(), "{}", parser.name);
        for example in examples {
            assert!((parser.parse)(&example).is_some(), "{}", parser.name);
            assert!((parser.parse)(&example[..example.len() / 2 - 1]).is_none(), "{}", parser.name);
        }
    }
}
