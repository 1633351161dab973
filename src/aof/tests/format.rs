//! What the encoder writes, the reader reads; and what it makes of anything else.

use std::os::unix::fs::FileExt;

use fastrand::Rng;

use super::*;
use crate::aof::encoder::Encoder;
use crate::aof::format::{MAX_CLIENT_TEXT_BYTES, close_batch, open_batch};
use crate::testing::{Flavor, oracle};

const START_MS: i64 = 1_797_775_500_120;

fn start() -> Encoder {
    Encoder::start(&Header::new(Part::Incr, 1, START_MS))
}

fn take(encoder: &mut Encoder) -> Vec<u8> {
    let batches = encoder.take(&mut Vec::new());
    batches.map_or(Vec::new(), |batches| batches.bytes)
}

fn show_step(time_ms: i64, unit: Unit, step: &Step, effects: &[(u32, &[u8])]) -> String {
    format!("{time_ms} {unit:?} {step:?} {effects:?}")
}

/// Steps and marks, each with its offset.
type Found = Vec<(u64, String)>;

/// What a file holds, and how the file ends.
fn read_all(bytes: &[u8]) -> Result<(Found, Option<Torn>), Error> {
    let (mut reader, mut found) = (reader_of(bytes), Vec::new());
    while let Some(entry) = reader.next()? {
        match entry {
            Entry::Mark(mark) => {
                found.push((
                    mark.position.offset,
                    format!("{} {:?}", mark.time_ms, mark.note),
                ));
            }
            Entry::Record(record) => found.extend(record.steps().map(|step| {
                let effects: Vec<_> = step.effects().map(|e| (e.db, e.frame)).collect();
                let time_ms = record.time_ms.unwrap_or(-1);
                (
                    record.position.offset,
                    show_step(time_ms, record.unit, &step.step, &effects),
                )
            })),
        }
    }
    Ok((found, reader.torn()))
}

fn texts(bytes: &[u8]) -> Vec<String> {
    let found = read_all(bytes).unwrap().0;
    found.into_iter().map(|(_, text)| text).collect()
}

fn random_bytes(rng: &mut Rng, longest: usize) -> Vec<u8> {
    match rng.u8(..4) {
        0 => b"x\r\n#TS:1\r\n*1\r\n".to_vec(),
        _ => (0..rng.usize(..=longest)).map(|_| rng.u8(..)).collect(),
    }
}

/// A random file, and what it should read as.
fn random_file(seed: u64, records: usize, longest: usize) -> (Vec<u8>, Vec<String>) {
    let mut rng = Rng::with_seed(seed);
    let client = |id| Client {
        id,
        is_user_uncertain: id % 2 == 1,
        addr: ["", "[::1]:80", "/run/a b%20\n"][rng.usize(..3)].into(),
        name: random_bytes(&mut rng, longest.min(MAX_CLIENT_TEXT_BYTES)),
        user: random_bytes(&mut rng, 9),
    };
    let clients: Vec<_> = [0, 1, 2, 3, u64::MAX].into_iter().map(client).collect();
    let (mut encoder, mut bytes, mut expected) = (start(), Vec::new(), Vec::new());
    let mut time_ms = START_MS;
    for _ in 0..records {
        time_ms += [0, 0, 1, 880, -1500][rng.usize(..5)];
        let unit = [Unit::Single, Unit::Single, Unit::Transaction][rng.usize(..3)];
        encoder.begin(time_ms, unit);
        for _ in 0..rng.u8(..4) {
            let causes = [
                Cause::Write,
                Cause::Expiry,
                Cause::Repair(Reason::ALL[rng.usize(..10)]),
            ];
            let cause = causes[rng.usize(..3)];
            let commands: [&[u8]; 5] = [b"SET", b"SE", b"SETEX", b"A B\r\n%", b""];
            let step = Step {
                cause,
                client: clients.get(rng.usize(..6)),
                command: commands[rng.usize(..if cause == Cause::Write { 4 } else { 5 })],
                script: (rng.u8(..4) == 0).then_some(&[b'f'; 40]),
            };
            encoder.step(&step);
            let mut effect = |_| {
                let (key, value) = (random_bytes(&mut rng, 4), random_bytes(&mut rng, longest));
                (rng.u32(..2), encode::to_vec(&[b"set", &key, &value]))
            };
            let effects: Vec<_> = [0, 1].map(&mut effect)[..rng.usize(..3)].to_vec();
            let effects: Vec<_> = effects
                .iter()
                .map(|(db, frame)| (*db, &frame[..]))
                .collect();
            effects
                .iter()
                .for_each(|(db, frame)| encoder.effect(*db, frame));
            if !effects.is_empty() {
                expected.push(show_step(time_ms, unit, &step, &effects));
            }
            if rng.u8(..5) == 0 {
                encoder.forget_client(clients[rng.usize(..5)].id);
            }
        }
        encoder.end();
        if rng.u8(..6) == 0 {
            let notes = [
                Note::gap(Gap::Sync, rng.bool()),
                Note::clock_offset(-5),
                Note::Sealed,
            ];
            let note = notes[rng.usize(..3)];
            encoder.mark(time_ms, note);
            expected.push(format!("{time_ms} {note:?}"));
        }
        if rng.u8(..3) == 0 {
            bytes.extend(take(&mut encoder));
        }
    }
    bytes.extend(take(&mut encoder));
    (bytes, expected)
}

fn small_base() -> Vec<u8> {
    let mut bytes = Vec::new();
    let header = Header::new(Part::Base, 1, START_MS);
    base::write(&mut bytes, &header, &|emit| emit(3, &[b"SET", b"k", b"v"])).unwrap();
    bytes
}

#[test]
fn random_records_read_back_as_they_were_written() {
    for seed in 0..60 {
        let longest = if seed % 20 == 0 { 70_000 } else { 40 };
        let (bytes, expected) = random_file(seed, if longest > 40 { 8 } else { 60 }, longest);
        assert!(texts(&bytes) == expected, "seed {seed}");
    }
}

#[test]
fn stock_servers_load_random_records_whatever_their_clients_are_called() {
    let rig = Rig::holding("a");
    let (mut bytes, _) = random_file(7, 50, 5000);
    let huge = Client {
        id: u64::MAX,
        addr: "\n".repeat(9000),
        name: vec![0xff; 9000],
        user: vec![b'\r'; 9000],
        is_user_uncertain: true,
    };
    let mut encoder = Encoder::resume(bytes.len() as u64);
    encoder.begin(i64::MAX, Unit::Transaction);
    encoder.step(&Step {
        cause: Cause::Repair(Reason::Contradiction),
        script: Some(&[0; 40]),
        ..write_by(Some(&huge), &[0; 9000])
    });
    encoder.effect(0, &set("last", "here"));
    encoder.end();
    let last = take(&mut encoder);
    let longest = last
        .split_inclusive(|&byte| byte == b'\n')
        .map(<[u8]>::len)
        .max();
    assert!(longest < Some(1024), "{longest:?}");
    bytes.extend(last);
    assert!(texts(&bytes).last().unwrap().contains("Contradiction"));

    fs::write(rig.incr(1), bytes).unwrap();
    oracle::assert_check_aof_accepts(&rig.dir.root);
    for flavor in [Flavor::Redis70, Flavor::Redis82, Flavor::Valkey9] {
        let server = oracle::load(&rig.dir.root, flavor, &[]);
        assert_eq!(server.client().ok("GET last").text(), "here");
    }
}

#[test]
fn a_position_is_where_its_record_or_mark_starts() {
    let (bytes, _) = random_file(1, 40, 10);
    let (all, _) = read_all(&bytes).unwrap();
    assert!(all.is_sorted_by_key(|found| found.0));
    for (offset, text) in all {
        let line = &bytes[offset as usize..];
        assert!(line.starts_with(b"#") && line.starts_with(b"#S:") == text.contains("Step"));
    }
}

#[test]
fn one_flipped_bit_anywhere_is_damage() {
    for mut bytes in [random_file(2, 5, 6).0, take(&mut start()), small_base()] {
        for bit in 0..bytes.len() * 8 {
            bytes[bit / 8] ^= 1 << (bit % 8);
            match read_all(&bytes) {
                Err(Error::Damage { offset, .. }) => assert!(offset <= bit as u64 / 8),
                other => panic!("bit {bit} of {} gave {other:?}", bytes.escape_ascii()),
            }
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
    }
}

#[test]
fn a_file_cut_at_any_byte_is_torn_with_or_without_zeros_after_it() {
    let (bytes, expected) = random_file(3, 8, 6);
    for len in 0..=bytes.len() {
        for zeros in [0, 5000] {
            let file = [&bytes[..len], &vec![0; zeros]].concat();
            let (found, torn) = read_all(&file).unwrap();
            let found: Vec<_> = found.into_iter().map(|(_, text)| text).collect();
            assert!(expected.starts_with(&found));
            let sound = torn.map_or(file.len(), |torn| torn.offset as usize);
            assert!(sound <= len, "{len} {zeros}");
            assert_eq!(read_all(&file[..sound]).unwrap().1, None);
            assert_eq!(texts(&file[..sound]), found);
        }
    }
}

#[test]
fn a_base_cut_anywhere_after_its_header_is_damage() {
    let bytes = small_base();
    assert_eq!(texts(&bytes).len(), 1);
    for len in Header::new(Part::Base, 1, START_MS).start_file().len()..bytes.len() {
        assert!(read_all(&bytes[..len]).unwrap_err().is_damage());
    }
}

#[test]
fn a_missing_or_repeated_batch_is_damage() {
    let mut encoder = start();
    let head = take(&mut encoder);
    let [first, second] = [1, 2].map(|ms| {
        encoder.mark(START_MS + ms, Note::Sealed);
        take(&mut encoder)
    });
    assert_eq!(texts(&[&head[..], &first, &second].concat()).len(), 2);
    for batches in [[&head[..], &second, &[]], [&head, &first, &first]] {
        assert!(read_all(&batches.concat()).unwrap_err().is_damage());
    }
}

#[test]
fn annotations_and_fields_of_a_later_release_are_skipped() {
    let mut bytes = take(&mut start());
    let at = open_batch(&mut bytes);
    bytes.extend_from_slice(b"#NEW:x\r\n#plain\r\n#S: new=1 repair=novel\r\n#ALSO:y\r\n");
    bytes.extend(set("k", "v"));
    close_batch(&mut bytes, at, at as u64);
    let step = Step {
        cause: Cause::Repair(Reason::Unknown),
        ..write_by(None, b"")
    };
    let expected = show_step(START_MS, Unit::Single, &step, &[(0, &set("k", "v"))]);
    assert_eq!(texts(&bytes), [expected]);
}

#[test]
fn a_reader_goes_on_when_the_file_grows_or_its_torn_tail_is_replaced() {
    let home = TempDir::new().unwrap();
    let (path, bytes) = (home.path().join("live"), random_file(4, 10, 6).0);
    let file = fs::File::create(&path).unwrap();
    let replace_tail = |at: usize, tail: &[u8]| {
        file.write_all_at(tail, at as u64).unwrap();
        file.set_len((at + tail.len()) as u64).unwrap();
    };
    let mut reader = Reader::new(fs::File::open(&path).unwrap(), &path, 1, 0);
    let mut positions = Vec::new();
    for len in 0..=bytes.len() {
        let sound = reader.offset() as usize;
        let other_tail = if sound == 0 { "#aof" } else { "#B:0777 f888 0" };
        replace_tail(sound, other_tail.as_bytes());
        assert!(reader.next().unwrap().is_none());
        replace_tail(sound, &bytes[sound..len]);
        while let Some(entry) = reader.next().unwrap() {
            match entry {
                Entry::Mark(mark) => positions.push(mark.position.offset),
                Entry::Record(record) => {
                    positions.extend(record.steps().map(|_| record.position.offset))
                }
            }
        }
    }
    let (all, _) = read_all(&bytes).unwrap();
    assert_eq!(positions, Vec::from_iter(all.into_iter().map(|(at, _)| at)));
}

#[test]
fn a_file_that_redis_wrote_reads_with_its_timestamps_and_transactions() {
    let word = |text: &str| encode::to_vec(&Vec::from_iter(text.split(' ').map(str::as_bytes)));
    let start = [word("SELECT 2"), set("a", "1"), b"#TS:7\r\n".to_vec()].concat();
    let block = [
        word("multi"),
        word("del a"),
        word("SELECT 0"),
        set("b", "2"),
        word("exec"),
    ];
    let whole = [start.clone(), block.concat()].concat();
    let expected = [
        show_step(
            -1,
            Unit::Single,
            &write_by(None, b"SET"),
            &[(2, &set("a", "1"))],
        ),
        show_step(
            7000,
            Unit::Transaction,
            &write_by(None, b"DEL"),
            &[(2, &word("del a"))],
        ),
        show_step(
            7000,
            Unit::Transaction,
            &write_by(None, b"SET"),
            &[(0, &set("b", "2"))],
        ),
    ];
    assert_eq!(texts(&whole), expected);
    for len in start.len() + block[0].len()..whole.len() {
        let torn = read_all(&whole[..len]).unwrap().1.unwrap();
        assert_eq!(
            (torn.offset, torn.kind),
            (start.len() as u64, TornKind::Transaction)
        );
    }
}

#[test]
fn random_damage_gives_an_error_or_a_prefix_and_never_a_panic() {
    let mut rng = Rng::with_seed(5);
    let (bytes, expected) = random_file(5, 10, 6);
    for _ in 0..2000 {
        let mut file = bytes.clone();
        let at = rng.usize(40..file.len());
        let junk = (0..rng.usize(..4)).map(|_| b"0f\r\n$9\0"[rng.usize(..7)]);
        let junk: Vec<u8> = junk.collect();
        file.splice(at..file.len().min(at + rng.usize(..30)), junk);
        if read_all(&file).is_ok() {
            assert!(expected.starts_with(&texts(&file)));
        }
    }
}

#[test]
fn a_declared_length_allocates_nothing() {
    for file in [
        "*1\r\n$99999999999999999\r\nx",
        "*99999999999999999\r\n$1\r\nx\r\n",
    ] {
        assert_eq!(read_all(file.as_bytes()).unwrap().1.unwrap().offset, 0);
    }
}

#[test]
fn a_run_of_sets_takes_under_a_quarter_more_than_in_redis() {
    let client = |id| Client {
        id,
        is_user_uncertain: false,
        addr: format!("127.0.0.1:{}", 50_000 + id),
        user: b"default".to_vec(),
        ..Client::default()
    };
    let clients: Vec<_> = (0..50).map(client).collect();
    let frame = set("key:000000012345", &"x".repeat(64));
    assert_eq!(frame.len(), 107);
    let (mut encoder, mut size) = (start(), 0);
    for index in 0..10_000 {
        encoder.begin(START_MS + index as i64 / 10, Unit::Single);
        encoder.step(&write_by(Some(&clients[index % 50]), b"SET"));
        encoder.effect(0, &frame);
        encoder.end();
        if index % 10 == 9 {
            size += take(&mut encoder).len();
        }
    }
    let ratio = size as f64 / (10_000.0 * 107.0);
    assert!((1.0..1.12).contains(&ratio), "{ratio}");
}
