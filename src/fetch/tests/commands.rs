//! No write command of any supported server is forgotten.

use super::random::drive;
use super::rig::Rig;
use crate::resp::{Cmd, Kind};
use crate::testing::{Family, Flavor, Generator, Server, Value};

/// Writes that deliberately have no effect of their own.
const LEFT_TO_THE_PROXY: &[&str] = &[
    // Vector sets are a module's type: unknown commands, whose keys are read back.
    "VADD",
    "VREM",
    "VSETATTR",
    // It names no keys, so its deletions are found as drift.
    "CLUSTER|FLUSHSLOT",
];

/// The names of the writes in a reply to `COMMAND`, a subcommand as `NAME|SUB`.
fn writes(commands: &Value) -> Vec<String> {
    let mut names = Vec::new();
    for command in commands.items().iter().map(Value::items) {
        if command[2].items().iter().any(|flag| *flag == "write") {
            names.push(command[0].text().to_uppercase());
        }
        names.extend(command.get(9).into_iter().flat_map(writes));
    }
    names
}

#[test]
fn every_write_that_a_server_lists_has_a_tested_effect_or_is_read_back() {
    for flavor in Flavor::ALL {
        let (mut rig, target) = (Rig::new(flavor, false), Server::start(flavor));
        let mut names = writes(&rig.server.client().run("COMMAND"));
        assert!(names.len() > 90, "{flavor:?} lists only {names:?}");
        names.retain(|name| !LEFT_TO_THE_PROXY.contains(&name.as_str()));
        for name in &names {
            let args: Vec<_> = name.split('|').map(str::as_bytes).collect();
            let kind = Cmd::lookup(args[0]).map(Cmd::kind);
            let is_write = matches!(kind, Some(Kind::Write | Kind::ReadBack | Kind::Blocking));
            assert!(is_write, "{flavor:?}: the table has {name} as {kind:?}");
        }

        if flavor != Flavor::Redis62 {
            let payload = rig.server.client().run("FUNCTION DUMP");
            rig.call(&[b"FUNCTION", b"RESTORE", payload.bytes()]);
        }
        let generator = Generator::new(7, flavor).migrate_to(target.port());
        let mut generator = generator.without(&[Family::Scripts]);
        for _ in 0..100 {
            names.retain(|name| !rig.logged.contains(name));
            if names.is_empty() {
                break;
            }
            drive(&mut rig, &mut generator, 500);
        }
        assert!(
            names.is_empty(),
            "{flavor:?}: nothing was ever logged for {names:?}"
        );
        rig.assert_exact();
    }
}
