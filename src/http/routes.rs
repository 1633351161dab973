//! What each path answers.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::{Method, StatusCode};
use prometheus::{TEXT_FORMAT, TextEncoder};

use super::process::Process;
use super::status;
use crate::metrics::Metrics;

type Response = hyper::Response<Full<Bytes>>;

pub struct Routes {
    metrics: Arc<Metrics>,
    process: Process,
}

impl Routes {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        let process = Process::new();
        Self { metrics, process }
    }

    pub fn respond(&self, method: &Method, path: &str) -> Response {
        if !matches!(*method, Method::GET | Method::HEAD) {
            let mut response = line(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only");
            let allowed = HeaderValue::from_static("GET, HEAD");
            response.headers_mut().insert(ALLOW, allowed);
            return response;
        }
        match path {
            "/metrics" => self.exposition(),
            "/healthz" => line(StatusCode::OK, "ok"),
            "/readyz" => match status::state(&self.metrics) {
                state @ "ready" => line(StatusCode::OK, state),
                state => line(StatusCode::SERVICE_UNAVAILABLE, state),
            },
            "/status" => {
                let body = format!("{:#}\n", status::report(&self.metrics));
                response(StatusCode::OK, "application/json", body)
            }
            _ => line(
                StatusCode::NOT_FOUND,
                "try /metrics, /healthz, /readyz or /status",
            ),
        }
    }

    fn exposition(&self) -> Response {
        match TextEncoder::new().encode_to_string(&self.metrics.gather()) {
            Ok(text) => response(
                StatusCode::OK,
                TEXT_FORMAT,
                text + &self.process.exposition(),
            ),
            Err(error) => line(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        }
    }
}

fn line(status: StatusCode, text: &str) -> Response {
    response(status, "text/plain; charset=utf-8", format!("{text}\n"))
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_proxy_is_healthy_in_every_state_and_ready_in_one() {
        let metrics = Metrics::new();
        let routes = Routes::new(metrics.clone());
        let code = |path| routes.respond(&Method::GET, path).status().as_u16();
        for (loading, ready, halted, state, readyz) in [
            (1, 0, 0, "loading", 503),
            (0, 0, 0, "waiting", 503),
            (0, 1, 0, "ready", 200),
            (0, 1, 1, "halted", 503),
        ] {
            metrics.loading.set(loading);
            metrics.ready.set(ready);
            metrics.halted.set(halted);
            assert_eq!((code("/healthz"), code("/readyz")), (200, readyz));
            assert_eq!(status::report(&metrics)["state"], state);
        }
    }
}
