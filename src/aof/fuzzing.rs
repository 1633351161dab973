//! The fuzz targets that need the log's private parts.

use std::io::Cursor;

use super::format::{Header, Part, close_batch, open_batch};
use super::manifest::Manifest;
use super::reader::{Entry, Reader};

/// Reads `data` as a file, and also as the contents of a batch, since a fuzzer guesses no checksum.
pub fn reader(data: &[u8]) {
    let mut framed = Header::new(Part::Incr, 1, 0).start_file();
    let at = open_batch(&mut framed);
    framed.extend_from_slice(data);
    close_batch(&mut framed, at, at as u64);
    for file in [data, &framed] {
        // Recovery relies on this: what is left of a torn file reads the same, and is whole.
        if let Some((entries, Some(sound))) = read(file) {
            assert_eq!(read(&file[..sound]), Some((entries, None)));
        }
    }
}

/// The number of entries and where a torn tail starts, unless the file is damaged.
fn read(file: &[u8]) -> Option<(usize, Option<usize>)> {
    let mut reader = Reader::new(Cursor::new(file), "input".as_ref(), 1, 0);
    let (mut entries, mut next_offset) = (0, 0);
    while let Some(entry) = reader.next().ok()? {
        entries += 1;
        let Entry::Record(record) = entry else {
            continue;
        };
        assert!(record.steps().len() > 0);
        assert!(
            record
                .steps()
                .flat_map(|step| step.effects())
                .eq(record.effects())
        );
        assert!((next_offset..file.len() as u64).contains(&record.position.offset));
        next_offset = record.position.offset + 1;
        for step in record.steps() {
            assert!(step.effects().len() > 0 && step.effects().all(|each| !each.args().is_empty()));
        }
    }
    Some((entries, reader.torn().map(|torn| torn.offset as usize)))
}

/// Whatever parses must read back the same once it is written.
pub fn manifest(data: &[u8]) {
    if let Ok(manifest) = Manifest::parse(data) {
        assert_eq!(Manifest::parse(manifest.encode().as_bytes()), Ok(manifest));
    }
}
