//! Fills in a template: its choices, its placeholders, and now and then a mistake.

use super::super::now_ms;
use super::{Flavor, Generator, templates};

impl Generator {
    /// Settles each `{a|b}`, innermost first.
    pub(super) fn choose(&mut self, template: &str) -> String {
        let mut text = template.to_string();
        while let Some(close) = text.find('}') {
            let open = text[..close].rfind('{').unwrap();
            let choices: Vec<_> = text[open + 1..close].split('|').collect();
            let choice = self.pick(&choices).to_string();
            text.replace_range(open..=close, &choice);
        }
        text
    }

    pub(super) fn word(&mut self, word: &str) -> Vec<u8> {
        if let Some(name) = word.strip_prefix('$') {
            return self.placeholder(name);
        }
        let mut bytes = word.as_bytes().to_vec();
        if bytes[0].is_ascii_uppercase() {
            match self.rng.u8(..4) {
                0 => bytes.make_ascii_lowercase(),
                1 => bytes[1..].make_ascii_lowercase(),
                _ => {}
            }
        }
        bytes
    }

    fn placeholder(&mut self, name: &str) -> Vec<u8> {
        const TYPES: &[&str] = &[
            "str", "num", "list", "set", "zset", "hash", "stream", "geo", "hll",
        ];
        const YEAR_2100: i64 = 4_102_444_800;
        let text = match name {
            _ if name == "key" || TYPES.contains(&name) => {
                let is_any = name == "key" || self.one_in(20);
                // A command that fails on a mangled HyperLogLog may have changed it, and is read back.
                let kinds = &TYPES[..TYPES.len() - usize::from(!self.has_readbacks)];
                let kind = if is_any { self.pick(kinds) } else { name };
                let suffix = self.pick(&[&b":a"[..], b":a", b":b", b"\r\n\0\xff"]);
                return [kind.as_bytes(), suffix].concat();
            }
            "value" => return self.value(),
            "member" if self.one_in(10) => return self.value(),
            "member" => self.pick(&["a", "b", "c", "d", "e", "1", "2", "-7"]).into(),
            // Redis 6.2 overflows on DECRBY of the very lowest number, which is read back too.
            "int" if self.one_in(25) => {
                let lowest = i64::MIN + i64::from(!self.has_readbacks);
                self.pick(&[i64::MAX, lowest]).to_string()
            }
            "int" => self.rng.i64(-20..100).to_string(),
            "index" => self.rng.i64(-5..6).to_string(),
            "count" => self.rng.u8(..4).to_string(),
            "offset" => self.rng.u8(..).to_string(),
            "float" => self.pick(templates::FLOATS).into(),
            "bound" => self.choose("{-inf|+inf|{|(}{-1|0|0.1|1|2.5|10}}"),
            "lex" => self.choose("{-|+|{[|(}{a|b|c|e}}"),
            "db" => self.rng.u8(..3).to_string(),
            "secs" | "ms" | "at" | "atms" if self.one_in(12) => self.pick(&["0", "-5"]).into(),
            "at" | "atms" if self.one_in(12) => "1000".into(),
            "ms" if self.has_short_ttls => self.rng.u8(1..=10).to_string(),
            "atms" if self.has_short_ttls => (now_ms() + self.rng.i64(1..=10)).to_string(),
            "secs" => self.rng.i64(1_000..10_000_000).to_string(),
            "ms" => self.rng.i64(1_000_000..10_000_000_000).to_string(),
            "at" => (YEAR_2100 + self.rng.i64(0..1_000_000)).to_string(),
            "atms" => (YEAR_2100 * 1000 + self.rng.i64(0..1_000_000_000)).to_string(),
            "newid" | "newms" => {
                self.stream_clock += self.rng.u64(..2);
                let sequence = self.choose(if name == "newid" { "{0|1}" } else { "*" });
                format!("{}-{sequence}", self.stream_clock)
            }
            "id" => {
                let ms = self.stream_clock.saturating_sub(self.rng.u64(..8));
                format!("{ms}-{}", self.rng.u8(..2))
            }
            "last" => "$".into(),
            "group" => self.pick(&["g", "g", "g", "other group"]).into(),
            "consumer" => self.pick(&["ann", "bob", "c\r\n"]).into(),
            "lon" => format!("{:.5}", 13.0 + self.rng.f64()),
            "lat" => format!("{:.5}", 38.0 + self.rng.f64()),
            "port" => self.migrate_port.unwrap().to_string(),
            "empty" => String::new(),
            "payload" => return self.pick(templates::PAYLOADS).to_vec(),
            "script" => self.pick(templates::SCRIPTS).into(),
            "sha" => sha1_smol::Sha1::from(self.pick(templates::SCRIPTS))
                .digest()
                .to_string(),
            "reader" => "return redis.call('TYPE', KEYS[1])".into(),
            "library" => templates::LIBRARY.replace("NAME", self.pick(&["one", "two"])),
            _ => panic!("a template has the unknown placeholder ${name}"),
        };
        text.into_bytes()
    }

    fn value(&mut self) -> Vec<u8> {
        match self.rng.u8(..12) {
            0 => Vec::new(),
            1 => b"x\r\n#TS:1\r\n*1\r\n".to_vec(),
            2 => vec![b'v'; self.rng.usize(60..300)],
            3 | 4 => (0..self.rng.u8(1..12)).map(|_| self.rng.u8(..)).collect(),
            5..=7 => self.rng.i32(-5..1000).to_string().into(),
            8 => self.pick(&["007", "1.50", "-0", " 1", "+1"]).into(),
            _ => self.pick(&["a", "b", "hello"]).into(),
        }
    }

    pub(super) fn damage(&mut self, args: &mut Vec<Vec<u8>>) {
        let junk = self.pick(&["junk", "", "-1", "1.5", "nan"]);
        // Servers disagree on an empty bound and a negative offset, so those are read back.
        let is_range = args[0]
            .to_ascii_uppercase()
            .windows(5)
            .any(|part| part == b"RANGE")
            && args[0][0].eq_ignore_ascii_case(&b'z');
        let is_avoided = !self.has_readbacks && is_range && matches!(junk, "" | "-1");
        let junk = if is_avoided { "junk" } else { junk }.into();
        // Without its last argument the function passes nil to redis.call. Redis 8.2.3 then leaves
        // the functions' client with an argc but no argv, and crashes when FUNCTION FLUSH frees it.
        let needs_last = self.flavor == Flavor::Redis82 && args[0].eq_ignore_ascii_case(b"FCALL");
        match self.rng.u8(..3) {
            0 if args.len() > 1 && !needs_last => drop(args.pop()),
            1 if args.len() > 2 => {
                let at = self.rng.usize(2..args.len());
                args[at] = junk;
            }
            _ => args.push(junk),
        }
    }
}
