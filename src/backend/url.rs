//! Takes a server's address apart. Errors never quote it, since any part may be a password.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

const DEFAULT_PORT: u16 = 6379;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

#[derive(Clone)]
pub struct Url {
    pub address: Address,
    pub tls: bool,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub db: Option<u32>,
}

impl Url {
    /// `HOST:PORT`, `redis[s]://[USER][:PASSWORD@]HOST[:PORT][/DB]` or
    /// `unix://[USER][:PASSWORD@]/PATH[?db=DB]`.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("redis", text));
        let scheme = scheme.to_ascii_lowercase();
        // The last `@` ends the login, so that most passwords need no escaping. A path may hold one.
        let (login, place) = match rest.rsplit_once('@') {
            Some(parts) if !rest.starts_with('/') => parts,
            _ => ("", rest),
        };
        if has_query(rest, place, &scheme) {
            return Err("a query (?...) is not understood here; the form is \
                        redis://USER:PASSWORD@HOST:PORT, or rediss:// for TLS, and TLS options are flags");
        } else if scheme != "unix" && place.contains('#') {
            return Err("a fragment (#...) is not understood here; leave it out");
        } else if scheme != "unix" && place.contains(',') {
            return Err("name one server, not a list; any node stands for its cluster");
        }
        let (address, db) = match scheme.as_str() {
            "redis" | "rediss" | "valkey" | "valkeys" => {
                let (host_port, db) = place.split_once('/').unwrap_or((place, ""));
                (tcp_address(host_port)?, db)
            }
            "unix" => {
                let (path, db) = place.split_once("?db=").unwrap_or((place, ""));
                if path.is_empty() || path.contains(['?', ':']) {
                    return Err("expected unix:///PATH or unix://USER:PASSWORD@/PATH");
                }
                let path = percent_decode_str(path).decode_utf8_lossy();
                (Address::Unix(path.as_ref().into()), db)
            }
            _ => return Err("the scheme must be redis://, rediss:// or unix://"),
        };
        let db = (!db.is_empty()).then(|| db.parse()).transpose();
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let decode = |part: &str| (!part.is_empty()).then(|| percent_decode_str(part).collect());
        Ok(Self {
            address,
            tls: matches!(scheme.as_str(), "rediss" | "valkeys"),
            user: decode(user),
            password: decode(password),
            db: db.map_err(|_| "only a database number may follow the address")?,
        })
    }
}

/// `rest` follows the scheme, and `place` the login. Only a socket's `?db=` is no query.
fn has_query(rest: &str, place: &str, scheme: &str) -> bool {
    // An `@` in its password makes the query look like a login, to be sent to the wrong host.
    let hides_in_login = ["?password=", "&password=", "?username=", "&username="];
    hides_in_login.iter().any(|name| rest.contains(name))
        || place.split_once('?').is_some_and(|(_, query)| {
            scheme != "unix" || !query.starts_with("db=") || query.contains('&')
        })
}

fn tcp_address(text: &str) -> Result<Address, &'static str> {
    const EXPECTED: &str =
        "expected HOST:PORT, [IPV6]:PORT, or a redis://, rediss:// or unix:// URL";
    let (host, port) = match text.strip_prefix('[') {
        Some(rest) => {
            let parts = rest.split_once(']');
            parts.filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())
        }
        None => {
            let in_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
            let parts = text.split_at(text.find(|c| !in_name(c)).unwrap_or(text.len()));
            // Digits alone are a port without its host, which a resolver would take for an address.
            Some(parts).filter(|(host, _)| !host.bytes().all(|byte| byte.is_ascii_digit()))
        }
    }
    .ok_or(EXPECTED)?;
    let port = match port.strip_prefix(':') {
        Some(digits) => (digits.parse().ok().filter(|&port| port != 0))
            .ok_or("the port must be a number from 1 to 65535")?,
        None if port.is_empty() => DEFAULT_PORT,
        None => return Err(EXPECTED),
    };
    let host = host.into();
    Ok(Address::Tcp { host, port })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tcp(host: &str, port: u16) -> Address {
        let host = host.into();
        Address::Tcp { host, port }
    }

    #[test]
    fn every_form_of_address_is_understood() {
        for (text, address, db) in [
            ("cache:7000", tcp("cache", 7000), None),
            ("[::1]:7000", tcp("::1", 7000), None),
            ("redis://cache/", tcp("cache", 6379), None),
            ("REDISS://u:p@[::1]/3", tcp("::1", 6379), Some(3)),
            ("unix:///a@b/s", Address::Unix("/a@b/s".into()), None),
            ("unix://:p@/s?db=2", Address::Unix("/s".into()), Some(2)),
        ] {
            let url = Url::parse(text).unwrap();
            assert_eq!((url.address, url.db), (address, db), "{text}");
            assert_eq!(url.tls, text.starts_with("REDISS"));
        }
    }

    #[test]
    fn a_password_may_hold_anything() {
        let url = Url::parse("redis://a%3Ab:p@s/s:%FF@cache:1").unwrap();
        assert_eq!(url.user.unwrap(), b"a:b");
        assert_eq!(url.password.unwrap(), b"p@s/s:\xff");
        assert_eq!(url.address, tcp("cache", 1));
    }

    #[test]
    fn malformed_addresses_are_refused() {
        let bad = "|6379|:6379|::1:6379|h:0|h:65536|h:1/x|h?password=p|http://h|unix://|[h]:1|/s";
        for text in bad.split('|') {
            assert!(Url::parse(text).is_err(), "{text:?}");
        }
    }
}
