//! Keeps a client's login, and its name in the log, in step with what the backend has said.

use std::sync::Arc;

use super::account::Account;
use super::client::Verdict;
use super::connection::Purpose;
use super::conversation::Conversation;
use super::local;
use super::login::{Finding, Occasion};
use super::session::Login;

const DENIED: &str = "DENIED aofmirror is in protected mode: its backend needs no password, so only local clients are served. \
    Set a password on the backend, or, if this address is closed to strangers, use --protected-mode no";

pub fn take_finding(talk: &mut Conversation, finding: Finding) {
    let client = &mut *talk.client;
    let is_checking = matches!(client.session.login, Login::Checking);
    match finding {
        _ if client.is_closing() => {}
        Finding::Open {
            occasion: Occasion::Request,
            ..
        } => client.findings.verdict = Verdict::Passed,
        Finding::Locked(Occasion::Request) => client.findings.verdict = Verdict::Refused,
        Finding::Open { .. } if !client.is_admitted => {
            // Not even the reply to its login, which may be here or still to come.
            client.outbox.clear();
            let own = client
                .routes
                .own
                .and_then(|own| talk.shared.pool.get_mut(own));
            own.into_iter()
                .flat_map(|own| &mut own.ops)
                .for_each(|op| op.sent.is_muted = true);
            client.outbox.push(&local::error(DENIED));
            talk.shared.metrics.count_rejection("protected_mode");
            talk.close();
        }
        Finding::Open { is_sure, .. } if is_checking => {
            let account = talk.shared.logins.accounts.share(Account::anonymous());
            client.session.login = Login::Verified(account);
            // Where nothing can be learnt, the backend judges each command.
            client.session.pinned |= !is_sure;
        }
        Finding::Open { .. } => {}
        Finding::Locked(_) => {
            client.is_admitted = true;
            if is_checking {
                client.session.login = Login::Required;
                // A connection that opens while no password is set stays let in for good.
                talk.open_own();
            }
        }
        Finding::Login(account, passed) => settle_login(talk, account, passed),
        // One that has sent a login has a connection of its own, which speaks for itself.
        Finding::TurnedAway(_) | Finding::Unreachable(_)
            if client.is_admitted && client.session.is_logged_in() => {}
        Finding::TurnedAway(error) => {
            client.outbox.push(&error);
            talk.close();
        }
        Finding::Unreachable(cause) => turn_away(talk, &cause),
    }
}

/// Closes a client for which no connection to the backend can be made.
pub fn turn_away(talk: &mut Conversation, cause: &str) {
    let error = format!("ERR aofmirror cannot connect to its backend: {cause}");
    talk.reject("backend_down", &error);
    talk.mirror.look_at_backend();
}

fn has_clean_connection(talk: &Conversation) -> bool {
    let own = talk
        .client
        .routes
        .own
        .and_then(|own| talk.shared.pool.get(own));
    own.is_some_and(|own| matches!(own.purpose, Purpose::Own { is_clean: true, .. }))
}

fn settle_login(talk: &mut Conversation, account: Arc<Account>, passed: bool) {
    talk.client.session.login = match passed || has_clean_connection(talk) {
        true => Login::Verified(account),
        false => Login::Uncertain,
    };
    follow_session(talk);
}

/// For a client whose session may have changed: has a new login checked, and takes the client off
/// a lane, and out of an identity, that no longer fit.
pub fn follow_session(talk: &mut Conversation) {
    talk.client.routes.lane = None;
    if let Login::Claimed(account) = &talk.client.session.login {
        let needs_check = !has_clean_connection(talk) || talk.shared.logins.wants_spare(account);
        let (pool, logins) = (&mut talk.shared.pool, &mut talk.shared.logins);
        let account = logins.accounts.share(account.clone());
        if needs_check {
            return logins.open_spare(pool, account, talk.id, talk.now);
        }
        talk.client.session.login = Login::Verified(account);
    }
    let client = &mut *talk.client;
    let (old, session) = (&client.identity, &client.session);
    client.routes.lane = session
        .lane_key()
        .and_then(|key| talk.shared.pool.lane(&key));
    let is_same_user = session.login.user() == (!old.is_user_uncertain).then_some(&old.user[..]);
    // A WAIT must not run under the login that made the write.
    (client.routes.wrote_on).take_if(|_| !session.is_logged_in() || !is_same_user);
    if old.name != session.name || !is_same_user {
        talk.mirror.journal_mut().forget_client(old.id);
        let accounts = &mut talk.shared.logins.accounts;
        client.identity = accounts.identity(old.addr.clone(), session.login.user(), &session.name);
    }
}
