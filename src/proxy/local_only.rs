//! Commands that a backend allows only on a local connection.
//!
//! To the backend every client is as local as the proxy, so the proxy refuses them in its place.

use super::ClientId;
use super::engine::Engine;
use super::listener::Origin;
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

impl Engine {
    /// The error for a command that the backend would refuse from where this client is. `None`
    /// while the backend is being asked about its settings.
    pub(super) fn refuse_if_remote(
        &mut self,
        id: ClientId,
        cmd: Cmd,
        args: &[&[u8]],
    ) -> Option<Option<String>> {
        let mirror = self.mirror.lock();
        let (client, backend) = (&self.clients[id], mirror.backend());
        let is_exempt = match client.origin {
            Origin::Local => true,
            _ if backend.server().version == (6, 2) => true,
            Origin::Loopback => backend.server().has_redis(7, 2),
            Origin::Remote => false,
        };
        let Some((setting, error)) = rule(cmd, args).filter(|_| !is_exempt) else {
            return Some(None);
        };
        let can_ask = backend.link() == Link::Up && backend.busy().is_none();
        let local_only = backend.local_only().clone();
        drop(mirror);
        match local_only {
            LocalOnly::Known(local) => {
                return Some(local.iter().any(|name| is(name, setting)).then_some(error));
            }
            LocalOnly::Unasked if can_ask => {
                self.wait_for_answer(id, Question::LocalOnly);
            }
            // The client may have the right to ask that the proxy's own user lacks.
            _ if !client.has_asked_settings && client.session.multi.is_none() => {
                self.drain(id)?;
                let own = self.own_route(id)?;
                self.clients[id].has_asked_settings = true;
                self.ask(
                    id,
                    own,
                    &encode::to_vec(&LocalOnly::QUESTION),
                    1,
                    Task::LocalOnly,
                );
            }
            _ => {
                return Some(Some(format!(
                    "ERR not allowed: aofmirror cannot read the backend's {setting}, so it \
                     passes this command on only from a local connection"
                )));
            }
        }
        None
    }
}
