//! Asks the backend what the serving side must know before it can pass a command on.

use super::{Control, Fault, Shared};
use crate::mirror::link::{LocalOnly, Meaning, Question};
use crate::resp::{Cmd, Reply};

impl<S: Shared> Control<'_, S> {
    pub(super) async fn answer_questions(&mut self) -> Result<(), Fault> {
        while let Some(question) = self.shared.with(|m| m.backend.questions.front().cloned()) {
            match question {
                Question::Meaning(name) => {
                    let frame = self.call(&[b"COMMAND", b"INFO", &name]).await?;
                    let meaning = meaning(Reply::new(&frame));
                    (self.shared).with(|mirror| mirror.backend.learn_meaning(name, meaning));
                }
                Question::LocalOnly => {
                    let frame = self.call(&LocalOnly::QUESTION).await?;
                    let local_only = LocalOnly::from_reply(Reply::new(&frame));
                    (self.shared).with(|mirror| mirror.backend.local_only = local_only);
                }
            }
            self.shared.with(|mirror| {
                mirror.backend.questions.pop_front();
                mirror.backend.answers += 1;
            });
        }
        Ok(())
    }
}

/// A renamed command is found by its new name, and described under its old one.
fn meaning(reply: Reply) -> Meaning {
    let Some(entry) = reply.items().and_then(|mut entries| entries.next()) else {
        return Meaning::Hidden;
    };
    match entry.items().and_then(|mut parts| parts.next()?.bytes()) {
        Some(name) => Cmd::lookup(name).map_or(Meaning::Listed, Meaning::Renamed),
        None => Meaning::Missing,
    }
}
