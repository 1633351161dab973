//! Commands that a backend allows only on a local connection.
//!
//! To the backend every client is as local as the proxy, so the proxy refuses them in its place.

use super::client::{Origin, Wait};
use super::conversation::Conversation;
use super::local;
use super::op::Task;
use crate::mirror::{Link, LocalOnly, Question};
use crate::resp::{Cmd, encode, is};

/// The backend's setting that governs this call, and the backend's own words for a refusal.
fn rule(cmd: Cmd, args: &[&[u8]]) -> Option<(&'static str, String)> {
    let command = |name: &str, setting| {
        let error = format!(
            "ERR {name} command not allowed. If the {setting} option is set to \"local\", you can \
             run it from a local connection, otherwise you need to set this option in the \
             configuration file, and then restart the server."
        );
        Some((setting, error))
    };
    match (cmd, args) {
        (Cmd::Debug, [_, _, ..]) => command("DEBUG", "enable-debug-command"),
        (Cmd::Module, [_, sub, _, ..]) if !is(sub, "LIST") && !is(sub, "HELP") => {
            command("MODULE", "enable-module-command")
        }
        (Cmd::Config, [_, sub, pairs @ ..]) if is(sub, "SET") => {
            let mut names = pairs.iter().step_by(2);
            let name = names.find(|name| is(name, "dir") || is(name, "dbfilename"))?;
            let name = name[..name.len().min(16)].escape_ascii();
            let error = format!(
                "ERR CONFIG SET failed (possibly related to argument '{name}') - can't set protected config"
            );
            Some(("enable-protected-configs", error))
        }
        _ => None,
    }
}

/// The error for a command that the backend would refuse from where this client is. `None` while
/// the backend is being asked about its settings.
pub fn refusal(talk: &mut Conversation, cmd: Cmd, args: &[&[u8]]) -> Option<Option<Vec<u8>>> {
    let (client, backend) = (&*talk.client, talk.mirror.backend());
    let is_exempt = match client.origin {
        Origin::Local => true,
        _ if backend.server().version == (6, 2) => true,
        Origin::Loopback => backend.server().has_redis(7, 2),
        Origin::Remote => false,
    };
    let Some((setting, error)) = (!is_exempt).then(|| rule(cmd, args)).flatten() else {
        return Some(None);
    };
    match backend.local_only() {
        LocalOnly::Known(local) => Some(
            local
                .iter()
                .any(|name| is(name, setting))
                .then(|| local::error(&error)),
        ),
        LocalOnly::Unasked if backend.link() == Link::Up && backend.busy().is_none() => {
            talk.mirror.ask(Question::LocalOnly);
            talk.wait(Wait::Answer)
        }
        // The client may have the right to ask that the proxy's own user lacks.
        _ if !client.findings.has_asked_settings && client.session.multi.is_none() => {
            talk.drain()?;
            let own = talk.own_route()?;
            talk.client.findings.has_asked_settings = true;
            talk.ask(
                own,
                &encode::to_vec(&LocalOnly::QUESTION),
                1,
                Task::LocalOnly,
            );
            None
        }
        _ => Some(Some(local::error(&format!(
            "ERR not allowed: aofmirror cannot read the backend's {setting}, so it \
             passes this command on only from a local connection"
        )))),
    }
}
