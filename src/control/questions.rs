//! Asks the backend what the serving side must know before it can pass a command on.

use super::fault::Fault;
use super::session::Session;
use crate::mirror::{LocalOnly, Meaning, Question};
use crate::resp::{Cmd, Reply};

pub async fn answer_questions(session: &mut Session<'_>) -> Result<(), Fault> {
    while let Some(question) = session
        .mirror
        .with(|mirror| mirror.backend().next_question())
    {
        match question {
            Question::Meaning(name) => {
                let frame = session
                    .connection
                    .call(&[b"COMMAND", b"INFO", &name])
                    .await?;
                let meaning = meaning(Reply::new(&frame));
                session
                    .mirror
                    .with(|mirror| mirror.backend_mut().learn_meaning(name, meaning));
            }
            Question::LocalOnly => {
                let frame = session.connection.call(&LocalOnly::QUESTION).await?;
                let local_only = LocalOnly::from_reply(Reply::new(&frame));
                session
                    .mirror
                    .with(|mirror| mirror.backend_mut().learn_local_only(local_only));
            }
        }
        session
            .mirror
            .with(|mirror| mirror.backend_mut().finish_question());
    }
    Ok(())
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
