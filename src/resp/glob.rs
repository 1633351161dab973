//! The patterns of `KEYS` and `CONFIG GET`.

/// Whether `text` matches `pattern`: `*`, `?`, `[a-z]`, `[^a]` and `\` as in Redis.
///
/// Only the latest `*` is ever retried, so the time is at most the product of the two lengths.
pub fn glob_match(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut star: Option<(&[u8], &[u8])> = None;
    while let [byte, text_rest @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            star = Some((rest, text_rest));
        } else if let Some(rest) = match_one(pattern, *byte) {
            (pattern, text) = (rest, text_rest);
        } else if let Some((after_star, retry)) = star {
            (pattern, text) = (after_star, retry);
            star = retry.get(1..).map(|next| (after_star, next));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = in_class(class, byte);
            (!found, rest)
        }
        [b'[', class @ ..] => in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// Redis lets the pattern's end close a class, and takes a range in either order.
fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (low..=high).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::testing::{Flavor, Server};

    #[test]
    fn each_element_matches_as_in_redis() {
        for (pattern, yes, no) in [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "hllo", "hell"),
            ("*a*b", "xaabab", "xaaba"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[c-a]", "b", "d"),
            (r"\*[\]]", "*]", "a]"),
            ("[ab", "b", "["),
            (r"a\", r"a\", "a"),
            ("", "", "a"),
        ] {
            assert!(glob_match(pattern.as_bytes(), yes.as_bytes()), "{pattern}");
            assert!(!glob_match(pattern.as_bytes(), no.as_bytes()), "{pattern}");
        }
    }

    #[test]
    fn random_patterns_select_what_keys_selects() {
        let server = Server::start(Flavor::Redis70);
        let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(1));
        let mut word = |max| -> Vec<u8> {
            let pick = |_| rng.choice(*br"aab*?[]^-\").unwrap();
            (0..max).map(pick).collect()
        };
        let keys: BTreeSet<_> = (0..300).map(|n| word(1 + n % 4)).collect();
        for key in &keys {
            client.call(&[b"SET", &key[..], b""]);
        }
        for pattern in (0..3000).map(|n| word(1 + n % 7)) {
            let reply = client.call(&[b"KEYS", &pattern[..]]);
            let theirs: BTreeSet<_> = reply.items().iter().map(|key| key.bytes()).collect();
            let ours = keys.iter().filter(|key| glob_match(&pattern, key));
            assert!(ours.eq(theirs), "{}", pattern.escape_ascii());
        }
    }

    #[test]
    fn many_stars_do_not_explode() {
        let pattern = "a*".repeat(200) + "b";
        assert!(!glob_match(pattern.as_bytes(), &[b'a'; 5000]));
    }
}
