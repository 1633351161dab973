//! The alerts and the dashboard, against promtool and a real Prometheus.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::cli::Running;
use crate::deploy::yaml;
use crate::proxy::{Proxy, pair};
use crate::support::tools::{program, read_source, source, stdout_of};
use crate::support::{Flavor, Port, wait_for, wait_until};

fn promtool(line: &str) -> Command {
    let mut command = Command::new(program("promtool"));
    command.args(line.split(' '));
    command.current_dir(source("deploy/prometheus"));
    command
}

fn list(value: &Value) -> Vec<Value> {
    value.as_array().cloned().unwrap_or_default()
}

fn alerts() -> Vec<Value> {
    list(&yaml("deploy/prometheus/alerts.yml")["groups"][0]["rules"])
}

#[test]
fn every_alert_has_cases_that_pass_and_a_runbook_entry() {
    stdout_of(&mut promtool("check config prometheus.yml"));
    stdout_of(&mut promtool("test rules alerts.test.yml"));
    let tests = list(&yaml("deploy/prometheus/alerts.test.yml")["tests"]);
    let cases = tests.iter().flat_map(|test| list(&test["alert_rule_test"]));
    let (firing, silent): (Vec<_>, Vec<_>) = cases.partition(|case| case["exp_alerts"].is_array());
    let runbook = read_source("docs/runbook.md");
    assert_eq!(alerts().len(), runbook.matches("\n### Aofmirror").count());
    for alert in alerts() {
        let name = alert["alert"].as_str().unwrap();
        for cases in [&firing, &silent] {
            assert!(cases.iter().any(|case| case["alertname"] == name), "{name}");
        }
        assert!(runbook.contains(&format!("\n### {name}\n")), "{name}");
        let link = format!("docs/runbook.md#{}", name.to_lowercase());
        assert_eq!(alert["annotations"]["runbook"], link);
    }
}

#[test]
fn the_metrics_pass_promtool_and_are_those_that_the_alerts_use() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let metrics = proxy.http("/metrics").1;
    fs::write(proxy.path("metrics"), &metrics).unwrap();
    stdout_of(promtool("check metrics").stdin(File::open(proxy.path("metrics")).unwrap()));
    for alert in alerts() {
        let expression = alert["expr"].as_str().unwrap();
        let words = expression.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for name in words.filter(|word| word.contains('_')) {
            assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
        }
    }
}

/// Prometheus on the shipped configuration, with this proxy as its target and a quicker pace.
fn start_prometheus(proxy: &Proxy, port: &Port) -> Running {
    let config = read_source("deploy/prometheus/prometheus.yml")
        .replace("aofmirror:9122", &proxy.http_addr())
        .replace("15s", "1s");
    fs::write(proxy.path("prometheus.yml"), config).unwrap();
    fs::copy(
        source("deploy/prometheus/alerts.yml"),
        proxy.path("alerts.yml"),
    )
    .unwrap();
    let mut command = Command::new(program("prometheus"));
    command.arg("--config.file=prometheus.yml");
    command.arg("--storage.tsdb.path=series");
    command.arg(format!("--web.listen-address={}", port.addr()));
    command.current_dir(proxy.path("")).stderr(Stdio::null());
    Running(command.spawn().unwrap())
}

/// The series of an instant query, or `None` if Prometheus does not answer it.
fn query(prometheus: &Port, expression: &str) -> Option<Vec<Value>> {
    let line = format!("query instant -o json http://{}", prometheus.addr());
    let output = promtool(&line).arg(expression).output().unwrap();
    serde_json::from_slice(&output.stdout).ok()
}

#[test]
fn every_panel_gets_data_from_a_proxy_under_load_and_no_alert_fires() {
    let (_backend, proxy) = pair(Flavor::Redis70);
    let port = Port::reserve();
    let _prometheus = start_prometheus(&proxy, &port);
    let mut client = proxy.client();
    let mut work = || {
        client.pipeline(&vec![["INCR", "n"]; 200]);
        client.ok("GET n");
        proxy.rewrite();
    };
    wait_until("three scrapes", || {
        work();
        let scrapes = query(&port, "count_over_time(aofmirror_ready[5m]) >= 3");
        scrapes.is_some_and(|series| !series.is_empty())
    });

    let dashboard: Value = serde_json::from_str(&read_source("dashboards/aofmirror.json")).unwrap();
    let mut panels = list(&dashboard["panels"]);
    assert_eq!(panels[0]["title"], "Is my log safe now?");
    panels.retain(|panel| panel["type"] != "row");
    for panel in panels {
        let targets = list(&panel["targets"]);
        assert!(!targets.is_empty(), "{} has no query", panel["title"]);
        for target in targets {
            let expression = (target["expr"].as_str().unwrap())
                .replace("$instance", &proxy.http_addr())
                .replace("$__rate_interval", "5m");
            let is_number = |series: &Value| series["value"][1] != "NaN";
            wait_for(&format!("data for {expression}"), || {
                work();
                query(&port, &expression)?.into_iter().find(is_number)
            });
        }
    }

    // The disk is the machine's, and may really be full or slow.
    let alerts = r#"ALERTS{alertstate="firing", alertname!~".*(Disk|Fsync).*"}"#;
    assert_eq!(query(&port, alerts), Some(Vec::new()));
}
