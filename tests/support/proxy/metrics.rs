//! What the proxy tells over HTTP.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::Proxy;
use crate::support::{PATIENCE, wait_until};

impl Proxy {
    /// Status and body of a GET, if the HTTP port answers.
    pub fn try_http(&self, path: &str) -> Option<(u16, String)> {
        let mut stream = TcpStream::connect(self.http_addr()).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let request = format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n");
        stream.write_all(request.as_bytes()).ok()?;
        let mut response = String::new();
        stream.read_to_string(&mut response).ok()?;
        let (head, body) = response.split_once("\r\n\r\n")?;
        Some((head.split(' ').nth(1)?.parse().ok()?, body.into()))
    }

    #[track_caller]
    pub fn http(&self, path: &str) -> (u16, String) {
        self.try_http(path).expect("the HTTP port does not answer")
    }

    /// A metric without its prefix: `rewrites_total{result="ok"}`, or `rewrites_total` for the sum.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let samples = self.samples(name);
        assert!(!samples.is_empty(), "there is no metric {name}");
        samples.iter().map(|(_, value)| value).sum()
    }

    #[track_caller]
    fn samples(&self, name: &str) -> Vec<(String, f64)> {
        let sample = |line: &str| {
            let rest = line.strip_prefix("aofmirror_")?.strip_prefix(name)?;
            let (labels, value) = rest.rsplit_once(' ')?;
            let is_whole_name = labels.is_empty() || labels.starts_with('{');
            is_whole_name.then(|| (labels.to_string(), value.parse().unwrap()))
        };
        self.http("/metrics").1.lines().filter_map(sample).collect()
    }

    #[track_caller]
    pub fn wait_metric(&self, name: &str, accept: impl Fn(f64) -> bool) {
        wait_until(&format!("the metric {name}"), || accept(self.metric(name)));
    }

    /// Fails if a key was read back since the last start, so that no repair hides a wrong effect.
    #[track_caller]
    pub fn assert_no_readbacks(&self) {
        self.assert_readbacks_only_for(&[]);
    }

    #[track_caller]
    pub fn assert_readbacks_only_for(&self, reasons: &[&str]) {
        self.assert_zero_but_for("readbacks_total", reasons);
        self.assert_zero_but_for("repairs_total", reasons);
    }

    /// Fails if a counter labelled by reason has moved for any other reason than these.
    #[track_caller]
    pub fn assert_zero_but_for(&self, name: &str, reasons: &[&str]) {
        let mut samples = self.samples(name);
        assert!(!samples.is_empty(), "there is no metric {name}");
        let is_allowed = |labels: &str| reasons.iter().any(|r| labels.contains(&format!("{r:?}")));
        samples.retain(|(labels, count)| *count > 0.0 && !is_allowed(labels));
        assert!(samples.is_empty(), "unexpected {name}: {samples:?}");
    }
}
