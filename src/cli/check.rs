//! `aofmirror check`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::console::Console;
use super::failure::{Failure, verdict};
use super::slips;
use crate::aof::{Checked, Problem};
use crate::history::{check, text};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  aofmirror check data                           every file, history included
  aofmirror check /var/lib/redis/appendonly.aof  a file that Redis wrote
  aofmirror check --fix data                     with the proxy stopped")]
pub struct Args {
    /// A data directory, appendonlydir, manifest or AOF file
    #[arg(value_name = "DIR")]
    path: PathBuf,

    /// Cut the log back to what is sound, and keep the rest in set-aside/
    #[arg(long)]
    fix: bool,
}

pub fn run(Args { path, fix }: &Args, console: &Console) -> Result<ExitCode, Failure> {
    slips::check_log(path, console)?;
    let sink = console.sink();
    let mut findings = check::examine(path, *fix, &sink)?;
    (findings.files.iter()).try_for_each(|file| report(file, console))?;
    for file in findings.baseless() {
        console.warn(format_args!(
            "{} has no base under it, so it can be audited but not restored",
            file.path.display()
        ));
    }
    findings.judge_manifest(path, &sink)?;
    let no_log = "nothing in it reads as an AOF, so --fix leaves it alone; is it the right file?";
    if let Some(advice) = (findings.edit()).or_else(|| findings.is_no_log().then(|| no_log.into()))
    {
        console.print(advice)?;
        return Ok(verdict(false));
    }
    if *fix {
        let mut printed = Ok(());
        findings = findings.mend(path, &sink, |step| {
            if printed.is_ok() {
                printed = console.print(format_args!("fixed: {step}"));
            }
        })?;
        printed?;
    }
    let (problems, path) = (findings.problems(), text::word(path.as_os_str().as_bytes()));
    let files = text::count(problems, "file");
    console.print(match problems {
        0 => format!(
            "the log is sound: {}",
            text::count(findings.files.len(), "file")
        ),
        _ if *fix || findings.is_salvaged => format!("damage remains in {files}"),
        _ => format!(
            "damage in {files}; with the server or proxy stopped, `aofmirror check --fix {path}` \
             cuts it away and keeps a copy"
        ),
    })?;
    Ok(verdict(problems == 0))
}

fn report(
    Checked {
        file,
        contents,
        problem,
    }: &Checked,
    console: &Console,
) -> Result<(), Failure> {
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
            console.print(format_args!("ok       {path}: {form}{records}, {size}"))
        }
        Some(Problem::Torn(torn)) => {
            let (kind, offset, len) = (torn.kind, torn.offset, text::count(torn.len, "byte"));
            console.print(format_args!(
                "torn     {path} ends with {kind} at offset {offset} ({len})"
            ))
        }
        Some(Problem::Damage(error)) => console.print(format_args!("damaged  {error}")),
    }
}
