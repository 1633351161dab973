//! Writes the wrapped copy of a script.

use super::parser::{self, MAX_LOCALS, MAX_UPVALUES, Site, Uses};
use super::policy::Policy;
use super::runtime::Needs;
use super::{Server, is_before_7, lexer};
use crate::resp::Cmd;

/// Their count is recorded as one character, from `0` up.
const MAX_INLINE_ARGUMENTS: usize = 24;
/// The wrapper's names that one function of the body can come to use.
const ADDED_UPVALUES: usize = 3;

/// Whether the script cannot write: it has the flag `no-writes`, or every command that it calls is
/// a literal that names a read. It needs neither wrapping nor a permit.
pub fn is_read_only(body: &[u8]) -> bool {
    split_shebang(body).is_some_and(|(shebang, code)| {
        forbids_writes(shebang) || parser::parse(code).is_some_and(|uses| only_reads(&uses))
    })
}

/// The script to run in place of `body`, for [`unwrap`](super::unwrap) to take the reply of.
///
/// `None` if it [is read-only](is_read_only), is not Lua, could get past a wrapper (`_G`,
/// `loadstring` ...), or is too near a limit of Lua's: run it unchanged. A few limits show only
/// when the copy fails to compile; run the original then, too.
pub fn wrap(body: &[u8], server: Server) -> Option<Vec<u8>> {
    let (shebang, code) = split_shebang(body)?;
    // How numbers and errors are spelled depends on the version.
    let is_unknown = server == Server::default();
    if is_unknown || forbids_writes(shebang) || (is_before_7(server) && !shebang.is_empty()) {
        return None;
    }
    let uses = parser::parse(code)?;
    // Unlike a script, a function with `...` has a local named `arg`.
    let minds_arg = uses.has_global_arg || uses.top_level_locals == MAX_LOCALS;
    if only_reads(&uses)
        || (uses.has_varargs && minds_arg)
        || uses.most_upvalues + ADDED_UPVALUES > MAX_UPVALUES
    {
        return None;
    }

    let (mut insertions, mut needs) = (Insertions::default(), Needs::default());
    if uses.is_indirect {
        insertions.note_tail_calls(&uses, code, if shebang.is_empty() { 1 } else { 2 });
        needs.stand_in(uses.passes_table);
    } else {
        for site in &uses.sites {
            insertions.record(site, code, uses.has_metatables, &mut needs);
        }
    }
    let mut out = shebang.to_vec();
    out.extend_from_slice(needs.opening(uses.has_varargs, server).as_bytes());
    insertions.apply(code, &mut out);
    out.extend_from_slice(needs.closing(server).as_bytes());
    Some(out)
}

/// The shebang with its line break, and the rest. `None` if it names another engine.
fn split_shebang(body: &[u8]) -> Option<(&[u8], &[u8])> {
    if !body.starts_with(b"#!") {
        return Some((b"", body));
    }
    // To Lua, a CR just behind the LF is part of the same line break.
    let end = memchr::memchr(b'\n', body)? + 1;
    let (shebang, code) = body.split_at(end + usize::from(body.get(end) == Some(&b'\r')));
    let engine = shebang.split(u8::is_ascii_whitespace).next()?;
    engine
        .eq_ignore_ascii_case(b"#!lua")
        .then_some((shebang, code))
}

fn forbids_writes(shebang: &[u8]) -> bool {
    shebang
        .split(u8::is_ascii_whitespace)
        .filter_map(|option| option.strip_prefix(b"flags="))
        .flat_map(|flags| flags.split(|&byte| byte == b','))
        .any(|flag| flag == b"no-writes")
}

fn only_reads(uses: &Uses) -> bool {
    // A script's SELECT ends with the script.
    let reads = |cmd| cmd == Some(Cmd::Select) || Policy::of(cmd) == Policy::Skip;
    let site_reads = |site: &Site| site.command.map(Cmd::lookup).is_some_and(reads);
    !uses.is_indirect && uses.sites.iter().all(site_reads)
}

/// The arguments behind the command's name, each after a comma, if they fit on one line.
fn copy_arguments(site: &Site, code: &[u8]) -> Option<Vec<u8>> {
    let mut copy = Vec::new();
    let mut token = lexer::token(code, site.args.place.start)?;
    loop {
        token = lexer::token(code, token.at + token.text.len())?;
        if token.at >= site.args.place.end {
            return (lexer::line_breaks(&copy) == 0).then_some(copy);
        }
        copy.extend_from_slice(token.text);
        copy.push(b' ');
    }
}

/// Text to put around parts of the source. Inner parts must be given before outer ones.
#[derive(Default)]
struct Insertions {
    before: Vec<(usize, Vec<u8>)>,
    after: Vec<(usize, Vec<u8>)>,
}

impl Insertions {
    fn surround(&mut self, start: usize, before: &str, end: usize, after: &[u8]) {
        self.before.push((start, before.into()));
        self.after.push((end, after.into()));
    }

    fn record(&mut self, site: &Site, code: &[u8], has_metatables: bool, needs: &mut Needs) {
        let cmd = site.command.map(Cmd::lookup);
        let policy = cmd.map(Policy::of);
        if policy == Some(Policy::Skip) {
            return;
        }
        let (place, count) = (&site.args.place, site.args.count - 1);
        // The cheapest way to learn the arguments is to evaluate them again behind the call.
        if let (Some(Policy::Record), Some(name), false) = (policy, site.command, site.is_pcall)
            && site.is_pure
            && !has_metatables
            && count <= MAX_INLINE_ARGUMENTS
            && let Some(copy) = copy_arguments(site, code)
        {
            let end = [b",'", &[b'0' + count as u8][..], name, b"'", &copy, b")"].concat();
            self.surround(site.start, "__aofm_record(", place.end + 1, &end);
            needs.inline(count);
            return;
        }
        let end = policy.map_or(")".into(), |policy| format!(",{})", policy as u8));
        self.surround(place.start, "__aofm_note(", place.end, b")");
        self.surround(site.start, "__aofm_sift(", place.end + 1, end.as_bytes());
        needs.sifting(policy.is_none());
    }

    fn note_tail_calls(&mut self, uses: &Uses, code: &[u8], mut line: usize) {
        let mut calls: Vec<_> = uses.tail_calls.iter().collect();
        calls.sort_by_key(|call| call.place.start);
        let mut counted = 0;
        for call in calls {
            let (start, end) = (call.place.start, call.place.end);
            line += lexer::line_breaks(&code[counted..start]);
            counted = start;
            if call.count == 0 {
                self.before
                    .push((start, format!("__aofm_tail({line})").into()));
            } else {
                // No two of these start or end at the same byte, so their order does not matter.
                self.surround(start, &format!("__aofm_tail({line},"), end, b")");
            }
        }
    }

    fn apply(self, code: &[u8], out: &mut Vec<u8>) {
        // At the same byte, inner parts end first, and then outer parts start first.
        let mut all = self.after;
        all.extend(self.before.into_iter().rev());
        all.sort_by_key(|insertion| insertion.0);
        let mut copied = 0;
        for (at, text) in all {
            out.extend_from_slice(&code[copied..at]);
            out.extend_from_slice(&text);
            copied = at;
        }
        out.extend_from_slice(&code[copied..]);
    }
}
