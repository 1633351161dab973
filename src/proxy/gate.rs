//! What a request must pass before it is sent: a backend that the proxy has looked at, and a login.

use super::client::{Verdict, Wait};
use super::conversation::Conversation;
use super::local;
use super::login::Occasion;
use super::plan::Request;
use super::session::Login;
use crate::mirror::{Link, Meaning, Question};
use crate::resp::{Cmd, Kind};

/// No client reaches a backend before the mirror has seen what that backend holds, except to kill
/// the script that keeps it from looking.
#[inline]
pub fn pass(talk: &mut Conversation, may_be_rescue: bool) -> Option<()> {
    let backend = talk.mirror.backend();
    let link = backend.link();
    if !matches!(link, Link::Connecting | Link::Down) || (backend.busy().is_some() && may_be_rescue)
    {
        return Some(());
    }
    if link == Link::Down {
        talk.mirror.look_at_backend();
    }
    talk.wait(Wait::Backend)
}

/// For a client that is new or has sent `RESET`: asks whether it needs a password.
pub fn greet(talk: &mut Conversation) -> Option<()> {
    pass(talk, true)?;
    talk.client.session.login = Login::Checking;
    talk.shared.logins.ask(talk.id, Occasion::Arrival);
    if !talk.client.is_admitted {
        // It will need a login, if it is served at all.
        talk.open_own();
    }
    Some(())
}

/// For a client without a login: asks whether the password has been lifted.
pub fn ask_again<T>(talk: &mut Conversation) -> Option<T> {
    talk.drain()?;
    if std::mem::replace(&mut talk.client.findings.verdict, Verdict::Asked) != Verdict::Asked {
        talk.shared.logins.ask(talk.id, Occasion::Request);
    }
    talk.wait(Wait::Login)
}

/// Whether the backend has `EXEC`. A transaction that cannot be ended must not be opened on a lane.
pub fn has_exec(talk: &mut Conversation) -> Option<bool> {
    let Some(meaning) = talk.mirror.backend().meaning(b"EXEC") else {
        talk.mirror.ask(Question::Meaning(b"EXEC".into()));
        return talk.wait(Wait::Answer);
    };
    Some(meaning != Meaning::Missing)
}

/// Gives the error to answer with, if the request must not be sent.
#[inline]
pub fn vet(talk: &mut Conversation, request: &Request) -> Option<Option<Vec<u8>>> {
    let backend = talk.mirror.backend();
    if talk.client.session.is_logged_in() && backend.link() == Link::Up {
        return Some(None);
    }
    let (cmd, kind) = request.known.unzip();
    let is_rescue = kind == Some(Kind::Own)
        && !matches!(cmd, Some(Cmd::Multi | Cmd::Mirror | Cmd::BgRewriteAof));
    // What the proxy only passes on is refused by the backend itself.
    let is_passed_on = is_rescue || (kind == Some(Kind::Read) && cmd != Some(Cmd::Script));
    pass(talk, true)?;
    let session = &talk.client.session;
    match talk.client.findings.verdict {
        Verdict::Refused if cmd.is_some() => {
            return Some(Some(local::error("NOAUTH Authentication required.")));
        }
        Verdict::Unasked | Verdict::Asked
            if !session.is_logged_in() && session.multi.is_none() && !is_passed_on =>
        {
            return ask_again(talk);
        }
        _ => {}
    }
    let backend = talk.mirror.backend();
    if let (Link::Connecting | Link::Down, Some(error), false) =
        (backend.link(), backend.busy(), is_rescue)
    {
        return Some(Some(local::error(error)));
    }
    pass(talk, is_rescue)?;
    Some(talk.mirror.backend().turns_away(cmd).map(local::error))
}
