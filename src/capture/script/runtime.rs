//! The Lua around a wrapped body, put together from the parts in `lua/` that it needs.

use super::{Server, is_before_7, number, policy};

/// What one run may record. The server holds it in memory and sends it as one reply.
/// It is checked every hundred values or so.
const MAX_RECORD_BYTES: usize = 64 << 20;
/// A log starts with room for one run of each call in the source, up to this many values.
const MAX_ROOM: usize = 48;

/// What the body's calls need. Whatever is defined costs allocations in every run.
#[derive(Default)]
pub struct Needs {
    room: usize,
    parameters: usize,
    sifts: bool,
    looks_up_names: bool,
    has_stand_in: bool,
    copies_table: bool,
}

impl Needs {
    /// A call that hands `count` arguments straight to `__aofm_record`.
    pub fn inline(&mut self, count: usize) {
        self.parameters = self.parameters.max(count);
        self.room += 2 + count;
    }

    /// A call that goes through `__aofm_note` and `__aofm_sift`.
    pub fn sifting(&mut self, looks_up_name: bool) {
        self.sifts = true;
        self.looks_up_names |= looks_up_name;
        self.room += 2;
    }

    /// A `redis` table of the wrapper's own, with a copy of every field if the body may walk it.
    pub fn stand_in(&mut self, copies_table: bool) {
        self.sifting(true);
        (self.has_stand_in, self.copies_table, self.room) = (true, copies_table, 15);
    }

    /// Goes in front of the body's first line. Only these names are in the body's scope.
    pub fn opening(&self, has_varargs: bool, server: Server) -> String {
        let mut lua = String::from("local __aofm_note,__aofm_record,__aofm_sift ");
        if self.has_stand_in {
            lua += "local __aofm_api,redis,__aofm_tail=redis,{} ";
            lua += if server.valkey {
                "local server=redis "
            } else {
                ""
            };
        }
        let parameters = if has_varargs { "..." } else { "" };
        format!("{lua}local function __aofm_body({parameters})")
    }

    /// One line of its own, which ends a last comment and tells its errors from the body's.
    pub fn closing(&self, server: Server) -> String {
        let real_table = "local stand_in,redis,raised_at=redis,__aofm_api";
        let parts = [
            (self.has_stand_in, real_table),
            (true, include_str!("lua/record.lua")),
            (self.sifts, include_str!("lua/sift.lua")),
            (self.has_stand_in, include_str!("lua/stand_in.lua")),
            (true, include_str!("lua/run.lua")),
        ];
        let needed = parts.into_iter().filter(|part| part.0);
        let lines = needed.flat_map(|part| part.1.lines()).map(str::trim);
        let code = lines.filter(|line| !line.is_empty() && !line.starts_with("--"));

        let numbers = 1..=self.parameters;
        let parameters: String = numbers.clone().map(|n| format!(",a{n}")).collect();
        let store = numbers.rev().fold(String::new(), |later, n| {
            let sign = sign_zero(&format!("a{n}"), server);
            format!("if a{n} then {sign} values[n+{}]=a{n} {later} end", n + 2)
        });
        let sign_zeros = match sign_zero("call[i]", server).as_str() {
            "" => String::new(),
            sign => format!("for i=2,#call do {sign} end"),
        };
        let policy = self.looks_up_names.then(policy::lua_expression);
        let raised_at = if self.has_stand_in {
            "raised_at"
        } else {
            "nil"
        };
        format!("\nend {}", code.collect::<Vec<_>>().join(" "))
            .replace("$ROOM", &"nil,".repeat(self.room.min(MAX_ROOM) + 1))
            .replace("$PARAMETERS", &parameters)
            .replace("$STORE_PARAMETERS", &store)
            .replace("$SIGN_ZEROS", &sign_zeros)
            .replace("$MAX_BYTES", &MAX_RECORD_BYTES.to_string())
            .replace("$BEFORE_7", &is_before_7(server).to_string())
            .replace("$COPIES_TABLE", &self.copies_table.to_string())
            .replace("$RAISED_AT", raised_at)
            .replace("$POLICY", policy.as_deref().unwrap_or("nil"))
    }
}

/// Packing drops the sign of a zero, which the servers that use printf write out.
fn sign_zero(value: &str, server: Server) -> String {
    if !number::uses_printf(server) {
        return String::new();
    }
    format!("if {value}==0 and 1/{value}<0 then {value}='-0' end")
}
