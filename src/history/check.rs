//! Reports on every file of a log, and has the damage cut away if asked.

use std::io::BufReader;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::console::{self, Meter, print};
use super::{Error, Verdict, advice, base, listing, rdb, say, text};
use crate::aof::{self, Checked, Layout, LogFile, Problem};

pub fn run(path: &Path, fix: bool) -> Result<Verdict, Error> {
    let (mut layout, salvaged) = match fix {
        true => (Layout::open(path)?, None),
        false => Layout::salvage(path)?,
    };
    let mut verdicts = check(&layout)?;
    verdicts.iter().try_for_each(report)?;
    warn_of_baseless(&layout);
    let is_salvaged = salvaged.is_some();
    match salvaged {
        Some(cause) if cause.is_damage() => return Err(cause.into()),
        Some(cause) => listing::warn_of_salvage(path, &cause),
        None => {}
    }
    let edited = |each: &Checked| match &each.problem {
        Some(Problem::Damage(error)) => advice::for_edited_file(error),
        _ => None,
    };
    if let Some(advice) = verdicts.iter().find_map(edited) {
        print(advice)?;
        return Ok(Verdict::Faults);
    }
    if layout.manifest_path.is_none()
        && let [only] = &verdicts[..]
        && is_no_log(only)
    {
        print("nothing in it reads as an AOF, so --fix leaves it alone; is it the right file?")?;
        return Ok(Verdict::Faults);
    }
    let count_problems = |verdicts: &[Checked]| {
        verdicts
            .iter()
            .filter(|each| each.problem.is_some())
            .count()
    };
    let mut problems = count_problems(&verdicts);
    // Mending one file can bring the next problem to light.
    for _ in 0..if fix { verdicts.len() + 1 } else { 0 } {
        if problems == 0 {
            break;
        }
        aof::fix(&layout, &verdicts)?
            .iter()
            .try_for_each(|done| print(format_args!("fixed: {done}")))?;
        layout = Layout::open(path)?;
        verdicts = check(&layout)?;
        problems = count_problems(&verdicts);
    }
    if problems == 0 {
        print(format_args!(
            "the log is sound: {}",
            text::count(verdicts.len(), "file")
        ))?;
        return Ok(Verdict::Fine);
    }
    let (files, path) = (
        text::count(problems, "file"),
        text::word(path.as_os_str().as_bytes()),
    );
    print(match fix || is_salvaged {
        true => format!("damage remains in {files}"),
        false => format!(
            "damage in {files}; with the server or proxy stopped, `aofmirror check --fix {path}` \
             cuts it away and keeps a copy"
        ),
    })?;
    Ok(Verdict::Faults)
}

/// Whether cutting the file would leave no data in it.
fn is_no_log(verdict: &Checked) -> bool {
    let Checked { file, contents, .. } = verdict;
    verdict.problem.is_some() && contents.records == 0 && file.header.is_none() && !file.is_rdb
}

/// It is no damage, since a crash during retention leaves the same.
fn warn_of_baseless(layout: &Layout) {
    let baseless = layout.generations.iter().filter(|each| each.is_baseless());
    for file in baseless.flat_map(|each| &each.incrs) {
        say(format_args!(
            "warning: {} has no base under it, so it can be audited but not restored",
            file.path.display()
        ));
    }
}

fn check(layout: &Layout) -> Result<Vec<Checked>, Error> {
    console::start_progress(
        "checking",
        layout.generations.iter().map(|each| each.size()).sum(),
    );
    let mut meter = Meter::default();
    let verdicts = aof::check(layout, &mut check_rdb, &mut |done| meter.reach(done));
    console::end_progress();
    Ok(verdicts?)
}

fn check_rdb(file: &LogFile) -> Result<u64, aof::Error> {
    let mut meter = Meter::default();
    let summary = rdb::read(BufReader::new(file.open()?), &mut |offset, _, _| {
        meter.reach(offset);
        true
    });
    Ok(summary
        .map_err(|(offset, fault)| base::rdb_error(file, offset, fault))?
        .len)
}

fn report(
    Checked {
        file,
        contents,
        problem,
    }: &Checked,
) -> Result<(), Error> {
    let path = file.path.display();
    match problem {
        None => {
            let form = match (file.is_rdb, contents.is_checksummed) {
                (true, _) => "RDB data and ",
                (false, true) => "",
                (false, false) => "no checksums, ",
            };
            let (records, size) = (
                text::count(contents.records, "record"),
                text::count(contents.len, "byte"),
            );
            print(format_args!("ok       {path}: {form}{records}, {size}"))
        }
        Some(Problem::Torn(torn)) => {
            let (kind, offset, len) = (torn.kind, torn.offset, text::count(torn.len, "byte"));
            print(format_args!(
                "torn     {path} ends with {kind} at offset {offset} ({len})"
            ))
        }
        Some(Problem::Damage(error)) => print(format_args!("damaged  {error}")),
    }
}
