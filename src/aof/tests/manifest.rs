//! The manifest's syntax.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::aof::manifest::{Listed, Manifest};

#[test]
fn what_redis_writes_is_read() {
    let text = "# note\nfile \"a b.rdb\" seq 2 type b\nfile old seq 1 type h\n\
                FILE new seq 7 type i startoffset 5\r\n";
    let manifest = Manifest::parse(text.as_bytes()).unwrap();
    let files = manifest.files().map(|(_, file)| (&file.name[..], file.seq));
    assert_eq!(Vec::from_iter(files), [("a b.rdb", 2), ("new", 7)]);
}

#[test]
fn each_fault_is_named_with_its_line() {
    for (text, cause) in [
        ("", "is empty"),
        ("# only a note\n", "is empty"),
        (
            "file a seq 1 type i",
            "line 1 of the manifest has no line end",
        ),
        (" \n", "is blank"),
        ("file a seq 1 type\n", "is malformed"),
        ("file ../a seq 1 type i\n", "no plain file name"),
        ("file \"\\x1b\" seq 1 type i\n", "no plain file name"),
        ("file a seq 0 type i\n", "no sequence number"),
        ("file a seq 1 type x\n", "no known type"),
        (
            "file a seq 1 type b\nfile b seq 2 type b\n",
            "line 2 of the manifest names a second",
        ),
        (
            "file a seq 2 type i\nfile b seq 2 type i\n",
            "is out of order",
        ),
    ] {
        let error = Manifest::parse(text.as_bytes()).unwrap_err();
        assert!(error.contains(cause), "{text:?} gave {error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_manifest_reads_back_as_it_was_written(
        names in prop::collection::vec("[a-z][a-z.#é \"']{0,9}", 1..5),
        baseline_bytes in prop::option::of(0..u64::MAX / 2),
    ) {
        let mut files = names.into_iter().zip(1..).map(|(name, seq)| Listed { name, seq });
        let manifest = Manifest { base: files.next(), incrs: files.collect(), baseline_bytes };
        prop_assert_eq!(Manifest::parse(manifest.encode().as_bytes()), Ok(manifest));
    }

    #[test]
    fn whatever_parses_survives_being_written(
        text in "((file|FILE) [a\"'/ ]{1,4} seq [0-3-] type [bihx]( baseline [0-9x]| |x)?\n){1,2}",
    ) {
        if let Ok(manifest) = Manifest::parse(text.as_bytes()) {
            prop_assert_eq!(Manifest::parse(manifest.encode().as_bytes()), Ok(manifest));
        }
    }
}
