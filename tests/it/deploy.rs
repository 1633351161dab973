//! The files in deploy/, checked with the tools that run without a container engine or cluster.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::cli::refusal;
use crate::proxy::{BINARY, aofmirror};
use crate::support::tools::{installed, program, read_source, source, stdout_of};

const IMAGE: &str = concat!("aofmirror:", env!("CARGO_PKG_VERSION"));

pub fn yaml(path: &str) -> Value {
    let convert =
        "import json, sys, yaml; json.dump(yaml.safe_load(open(sys.argv[1])), sys.stdout)";
    let mut python = Command::new(installed("python/bin/python"));
    serde_json::from_str(&stdout_of(python.args(["-c", convert]).arg(source(path)))).unwrap()
}

fn strings(list: &Value) -> Vec<&str> {
    let items = list.as_array().unwrap().iter();
    items.map(|item| item.as_str().unwrap()).collect()
}

fn lint(tool: &str, flags: &[&str], path: &str) -> String {
    let mut command = Command::new(installed(&format!("python/bin/{tool}")));
    stdout_of(command.args(flags).arg(source(path)))
}

/// Fails unless `serve` knows these flags and variables and takes their values.
#[track_caller]
fn assert_accepted(args: &[&str], variables: &[(&str, &str)]) {
    let help = stdout_of(aofmirror().args(["serve", "--help"]));
    let known: Vec<_> = help.split([' ', '\n', ',', ']']).collect();
    for (name, _) in variables {
        assert!(known.contains(name), "{name} means nothing");
    }
    assert_eq!(args[0], "serve");
    // A fault that shows after all flags are parsed, but before any port or file is touched.
    let flags = [&args[1..], &["--backend-sni=stop-here"]].concat();
    let line = refusal(&flags, variables);
    assert!(line.contains("not a rediss:// URL"), "{line}");
}

/// The `AOFMIRROR_*=value` words outside comments.
fn variables(text: &str) -> Vec<(&str, &str)> {
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    let words = lines.flat_map(str::split_whitespace);
    let found = words.filter_map(|word| word[word.find("AOFMIRROR_")?..].split_once('='));
    let found: Vec<_> = found.collect();
    assert!(!found.is_empty());
    found
}

#[test]
fn the_dockerfile_is_clean_and_runs_serve_as_nobody_special() {
    assert_eq!(lint("hadolint", &[], "deploy/Dockerfile"), "");
    let text = read_source("deploy/Dockerfile");
    assert!(text.contains("\nUSER 65532:65532\n"));
    let command = text.lines().find_map(|line| line.strip_prefix("CMD "));
    let command = serde_json::from_str(command.unwrap()).unwrap();
    assert_accepted(&strings(&command), &variables(&text));
}

#[test]
fn the_compose_file_is_valid_complete_and_published_on_loopback_only() {
    let schema = ["--builtin-schema", "vendor.compose-spec"];
    lint("check-jsonschema", &schema, "deploy/compose.yml");
    let services = &yaml("deploy/compose.yml")["services"];
    let proxy = &services["aofmirror"];
    assert_eq!(proxy["image"], IMAGE);
    let environment = proxy["environment"].as_object().unwrap().iter();
    let environment = environment.map(|(name, value)| (name.as_str(), value.as_str().unwrap()));
    assert_accepted(&strings(&proxy["command"]), &Vec::from_iter(environment));

    for service in services.as_object().unwrap().values() {
        for port in service.get("ports").map(strings).unwrap_or_default() {
            assert!(port.starts_with("127.0.0.1:"), "{port}");
        }
        let mounts = strings(&service["volumes"]).into_iter();
        for mount in mounts.filter(|mount| mount.starts_with('.')) {
            let path = source("deploy").join(mount.split(':').next().unwrap());
            assert!(path.exists(), "{mount}");
        }
    }
}

#[test]
fn the_kubernetes_manifests_are_valid_and_probe_real_ports() {
    let kustomization = yaml("deploy/kubernetes/kustomization.yaml");
    let tag = &kustomization["images"][0]["newTag"];
    assert_eq!(tag, env!("CARGO_PKG_VERSION"));
    for resource in strings(&kustomization["resources"]) {
        let path = format!("deploy/kubernetes/{resource}");
        let report = lint("kubernetes-validate", &["--strict"], &path);
        assert!(report.contains("passed"), "{report}");
    }

    let pod = &yaml("deploy/kubernetes/statefulset.yaml")["spec"]["template"];
    let proxy = &pod["spec"]["containers"][0];
    let args = strings(&proxy["args"]);
    assert_accepted(&args, &[]);
    let monitor = &yaml("deploy/kubernetes/podmonitor.yaml")["spec"];
    let service = &yaml("deploy/kubernetes/service.yaml")["spec"];
    for (name, flag) in [
        (&service["ports"][0]["targetPort"], "listen"),
        (&proxy["livenessProbe"]["httpGet"]["port"], "metrics-listen"),
        (
            &proxy["readinessProbe"]["httpGet"]["port"],
            "metrics-listen",
        ),
        (&monitor["podMetricsEndpoints"][0]["port"], "metrics-listen"),
    ] {
        let mut ports = proxy["ports"].as_array().unwrap().iter();
        let port = &ports.find(|port| port["name"] == *name).unwrap()["containerPort"];
        assert!(args.contains(&&*format!("--{flag}=0.0.0.0:{port}")));
    }
    let labels = &pod["metadata"]["labels"];
    assert_eq!(labels[monitor["jobLabel"].as_str().unwrap()], "aofmirror");
    for selector in [&service["selector"], &monitor["selector"]["matchLabels"]] {
        let mut wanted = selector.as_object().unwrap().iter();
        assert!(wanted.all(|(name, value)| labels[name] == *value));
    }
}

#[test]
fn the_systemd_unit_is_valid_and_hardened() {
    let text = read_source("deploy/systemd/aofmirror.service");
    let (_, rest) = text.split_once("\nExecStart=").unwrap();
    let command: Vec<_> = rest.lines().next().unwrap().split(' ').collect();
    assert_accepted(&command[1..], &variables(&text));

    let folder = TempDir::new().unwrap();
    let unit = folder.path().join("aofmirror.service");
    fs::write(&unit, text.replace(command[0], BINARY)).unwrap();
    let analyze = |line: &str| {
        let mut command = Command::new(program("systemd-analyze"));
        stdout_of(command.args(line.split(' ')).arg(&unit))
    };
    // With this flag a warning about the unit fails it, and other units are not looked at.
    analyze("verify --recursive-errors=no");
    // An exposure of at most 2.0 out of 10.
    analyze("security --offline=true --threshold=20");
}
