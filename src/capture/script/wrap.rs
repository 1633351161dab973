//! Writes the wrapped copy of a script.

use super::parser::{self, MAX_LOCALS, MAX_UPVALUES, Site, Uses};
use super::policy::{self, Policy};
use super::{Server, is_before_7, lexer, number};
use crate::resp::Cmd;

/// What one run may record. The server holds it in memory and sends it as one reply.
const MAX_RECORD_BYTES: usize = 64 << 20;
/// The wrapper's names that one function of the body can come to use.
const ADDED_UPVALUES: usize = 3;

/// Whether the script cannot write: it has the flag `no-writes`, or every command that it calls is
/// a literal that names a read. It needs neither wrapping nor the write turn.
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

    let mut out = shebang.to_vec();
    out.extend_from_slice(opening(&uses, server).as_bytes());
    let mut insertions = Insertions::default();
    if uses.is_indirect {
        insertions.note_tail_calls(&uses, code, 1 + lexer::line_breaks(shebang));
    } else {
        uses.sites.iter().for_each(|site| insertions.record(site));
    }
    insertions.apply(code, &mut out);
    // On a line of its own, which ends a last comment and tells its errors from the body's.
    out.extend_from_slice(b"\n");
    out.extend_from_slice(closing(&uses, server).as_bytes());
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

/// `None` where the command is known only when the script runs.
fn policy(site: &Site) -> Option<Policy> {
    site.command.map(|name| Policy::of(Cmd::lookup(name)))
}

fn needs_sifting(site: &Site) -> bool {
    match policy(site) {
        Some(Policy::Skip) => false,
        Some(Policy::Record) => site.is_pcall,
        _ => true,
    }
}

fn opening(uses: &Uses, server: Server) -> String {
    let stand_in = match (uses.is_indirect, server.valkey) {
        (false, _) => "",
        (true, false) => "local __aofm_api,redis,__aofm_tail=redis,{} ",
        (true, true) => "local __aofm_api,redis,__aofm_tail=redis,{} local server=redis ",
    };
    let parameters = if uses.has_varargs { "..." } else { "" };
    format!(
        "local __aofm_note,__aofm_record,__aofm_sift {stand_in}local function __aofm_body({parameters})"
    )
}

fn closing(uses: &Uses, server: Server) -> String {
    let mut lua = String::from("end\n");
    if uses.is_indirect {
        lua += "local stand_in,redis,raised_at=redis,__aofm_api\n";
    }
    lua += include_str!("lua/record.lua");
    if uses.is_indirect || uses.sites.iter().any(needs_sifting) {
        lua += include_str!("lua/sift.lua");
    }
    if uses.is_indirect {
        lua += include_str!("lua/stand_in.lua");
    }
    lua += include_str!("lua/run.lua");

    let lines = lua.lines().map(str::trim);
    let code = lines.filter(|line| !line.is_empty() && !line.starts_with("--"));
    let has_unseen_command = uses.is_indirect || uses.sites.iter().any(|s| s.command.is_none());
    let policy = has_unseen_command.then(policy::lua_expression);
    code.collect::<Vec<_>>()
        .join(" ")
        .replace("$MAX_BYTES", &MAX_RECORD_BYTES.to_string())
        .replace("$BEFORE_7", &is_before_7(server).to_string())
        .replace("$SIGNED_ZERO", &number::uses_printf(server).to_string())
        .replace("$PASSES_TABLE", &uses.passes_table.to_string())
        .replace(
            "$RAISED_AT",
            if uses.is_indirect { "raised_at" } else { "nil" },
        )
        .replace("$POLICY", policy.as_deref().unwrap_or("nil"))
}

/// Text to put around parts of the source. Inner parts must be given before outer ones.
#[derive(Default)]
struct Insertions {
    before: Vec<(usize, String)>,
    after: Vec<(usize, String)>,
}

impl Insertions {
    fn surround(&mut self, start: usize, before: String, end: usize, after: String) {
        self.before.push((start, before));
        self.after.push((end, after));
    }

    fn record(&mut self, site: &Site) {
        let (function, end) = match policy(site) {
            Some(Policy::Skip) => return,
            _ if !needs_sifting(site) => ("__aofm_record(", ")".into()),
            Some(policy) => ("__aofm_sift(", format!(",{})", policy as u8)),
            None => ("__aofm_sift(", ",nil)".into()),
        };
        let args = &site.args;
        self.surround(args.start, "__aofm_note(".into(), args.end, ")".into());
        self.surround(site.start, function.into(), args.end + 1, end);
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
                self.before.push((start, format!("__aofm_tail({line})")));
            } else {
                // No two of these start or end at the same byte, so their order does not matter.
                self.surround(start, format!("__aofm_tail({line},"), end, ")".into());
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
            out.extend_from_slice(text.as_bytes());
            copied = at;
        }
        out.extend_from_slice(&code[copied..]);
    }
}
