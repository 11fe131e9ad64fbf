//! Reading traces, however they were saved.

use std::io::{self, Write};

use larder_benches::trace::{Encoding, Format, Options, Trace, TraceError};
use lzma_rust2::{XzOptions, XzWriter};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

fn read(bytes: &[u8]) -> Result<Trace, TraceError> {
    Trace::read(bytes, Options { max_bytes: 1 << 20, ..Options::default() })
}

fn keys(bytes: &[u8]) -> Vec<u64> {
    read(bytes).unwrap().keys.to_vec()
}

fn refusal(bytes: &[u8]) -> String {
    read(bytes).unwrap_err().to_string()
}

fn xz(bytes: &[u8]) -> Vec<u8> {
    let mut writer = XzWriter::new(Vec::new(), XzOptions::with_preset(0)).unwrap();
    writer.write_all(bytes).unwrap();
    writer.finish().unwrap()
}

fn binary(keys: &[u32]) -> Vec<u8> {
    keys.iter().flat_map(|key| key.to_be_bytes()).collect()
}

fn encode(text: &str, encoding: Encoding) -> Vec<u8> {
    match encoding {
        Encoding::Bytes => text.as_bytes().to_vec(),
        Encoding::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        Encoding::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    }
}

#[test]
fn binary_keys_are_read_plain_or_compressed() {
    let bytes = binary(&[7, 70_000, 7]);
    assert_eq!(keys(&bytes), [7, 70_000, 7]);
    assert_eq!(keys(&xz(&bytes)), [7, 70_000, 7]);
}

#[test]
fn binary_keys_that_resemble_utf16_lines_stay_binary() {
    let keys: Vec<u32> = (0..200).flat_map(|n| [0x4800_0A00, 0x8801_0000 + (n << 9)]).collect();
    assert_eq!(read(&binary(&keys)).unwrap().format, Format::Binary);
}

#[test]
fn a_given_format_overrides_the_content() {
    let options = Options { format: Some(Format::Binary), ..Options::default() };
    assert_eq!(*Trace::read(&b"abc\n"[..], options).unwrap().keys, [0x6162_630A]);
}

#[test]
fn padding_blank_lines_and_marks_of_joined_files_are_not_keys() {
    assert_eq!(keys("\u{FEFF}a\n\n \t\r\n  b \r\u{FEFF}a\r\n\x1A".as_bytes()), [0, 1, 0]);
}

#[test]
fn a_legacy_code_page_keeps_its_keys_apart() {
    assert_eq!(keys(b"caf\xE9\ncaf\xE8\ncaf\xE9\n"), [0, 1, 0]);
}

#[test]
fn a_file_with_no_keys_is_refused() {
    for bytes in [&b""[..], b"\n\r\n", b"\xFF\xFE", &xz(b"")] {
        assert_eq!(refusal(bytes), "it holds no keys");
    }
}

#[test]
fn a_stray_control_character_is_refused_by_line_and_not_read_as_binary() {
    let text = "user:1\r\nuser:2\r\nuser:3\x1B\r\nuser:45";
    assert_eq!(text.len() % 4, 0);
    for encoding in [Encoding::Bytes, Encoding::Utf16Le] {
        assert!(
            refusal(&encode(text, encoding)).starts_with("line 3 has the control character 0x1b")
        );
    }
}

#[test]
fn each_kind_of_damage_is_named() {
    let whole = xz(&binary(&Vec::from_iter(0..1_000)));
    assert!(refusal(&whole[..whole.len() / 2]).contains("damaged or cut short"));
    assert!(refusal(&[0, 0, 0, 1, 0, 0]).contains("6 bytes are not a whole number"));
    assert!(refusal(b"\xFF\xFEa\0\n\0b").contains("line 2 has half a character"));
    assert!(refusal(b"\xFF\xFE\0\0a\0\0\0").contains("UTF-32"));
    assert!(refusal(b"\x1F\x8B\x08\0\0\0\0\0").contains("gzip"));
}

#[test]
fn an_endless_source_is_refused_at_the_limit() {
    let options = Options { max_bytes: 1 << 20, ..Options::default() };
    let error = Trace::read(io::repeat(b'a'), options).unwrap_err();
    assert!(matches!(error, TraceError::TooLarge { .. }), "{error}");
}

#[test]
fn an_xz_stream_may_expand_to_the_limit_and_no_further() {
    assert_eq!(keys(&xz(&vec![0; 1 << 20])).len(), 1 << 18);
    assert!(refusal(&xz(&vec![0; (1 << 20) + 4])).contains("expands past the limit of 1 MiB"));
}

#[test]
fn an_xz_stream_that_asks_for_a_huge_dictionary_is_refused() {
    let stream_header = b"\xFD\x37\x7A\x58\x5A\x00\x00\x00\xFF\x12\xD9\x41";
    // LZMA2 with a dictionary of 1.5 GiB.
    let block_header = b"\x02\x00\x21\x01\x25\x00\x00\x00\x3B\x78\x7B\x41";
    assert!(matches!(read(&[*stream_header, *block_header].concat()), Err(TraceError::GreedyXz)));
}

proptest! {
    // The default takes the number of cases from PROPTEST_CASES.
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn text_gives_the_same_requests_however_it_was_saved(
        requests in vec(0..6_usize, 1..40),
        stem in "[a-z0-9:/éяΩ中😀]{0,12}",
        line_end in select(&["\n", "\r\n", "\r", "\n\n", " \r\n\r\n"][..]),
        encoding in select(&[Encoding::Bytes, Encoding::Utf16Le, Encoding::Utf16Be][..]),
        mark in select(&["", "\u{FEFF}"][..]),
    ) {
        let lines: String = requests.iter().map(|key| format!("{stem}{key}{line_end}")).collect();
        let keys = keys(&encode(&format!("{mark}{lines}"), encoding));
        prop_assert_eq!(keys.len(), requests.len());
        for (key, request) in keys.iter().zip(&requests) {
            let first_asked = requests.iter().position(|other| other == request);
            prop_assert_eq!(keys.iter().position(|other| other == key), first_asked);
        }
    }

    #[test]
    fn binary_keys_are_not_taken_for_text(
        numbers in prop_oneof![vec(0..60_000_u32, 1..200), vec(..0xEF00_0000_u32, 200..400)],
    ) {
        let expected: Vec<u64> = numbers.iter().copied().map(u64::from).collect();
        prop_assert_eq!(keys(&binary(&numbers)), expected);
    }

    #[test]
    fn any_bytes_give_keys_or_a_message(
        start in select(vec![&b""[..], b"\xFF\xFE", b"\xFE\xFF", b"\xEF\xBB\xBF", b"\xFD7zXZ\0"]),
        rest in vec(prop_oneof![any::<u8>(), select(&b"\0\n\r a\xD8"[..])], 0..200),
    ) {
        let bytes = [start, &rest].concat();
        match read(&bytes) {
            Ok(trace) => prop_assert!((1..=bytes.len()).contains(&trace.keys.len())),
            Err(error) => prop_assert!(!error.to_string().is_empty()),
        }
    }

    #[test]
    fn a_damaged_xz_stream_never_gives_other_keys(
        numbers in vec(0..1_000_u32, 1..100),
        place in any::<Index>(),
        flip in 1..=u8::MAX,
    ) {
        const SIGNATURE: usize = 6;
        let mut bytes = xz(&binary(&numbers));
        *place.get_mut(&mut bytes[SIGNATURE..]) ^= flip;
        if let Ok(trace) = read(&bytes) {
            prop_assert!(trace.keys.iter().copied().eq(numbers.into_iter().map(u64::from)));
        }
    }
}
