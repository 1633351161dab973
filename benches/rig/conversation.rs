//! What a group of clients says, and the notation for it.

use std::str::FromStr;
use std::time::Duration;

pub const NOTATION: &str = "\
A GROUP is `CLIENTS: [GREETING] ROUND`. Each client says the greeting, if there is one, and then
repeats the round. Both are made of steps:

  A; B       B is sent when A has been answered
  A + B      A and B are sent together
  -A         A gets no reply, or only a push
  PAUSE 200  waits so many milliseconds
  RECONNECT  closes the connection and opens another, without the greeting

In a word, {key} is a random number that is drawn for each round, {client} the client's number,
{value} the value, and {id} the stream entry's ID that the client was last sent.

An error reply fails the run. A null reply to anything but GET (a timeout, an aborted EXEC) ends
its round, which is not counted. Pushes are skipped.

Example:
  rig load --to 127.0.0.1:6380 '48: [HELLO 3] WATCH k:{key}; MULTI + SET k:{key} {value} + EXEC'";

#[derive(Clone)]
pub struct Group {
    pub clients: usize,
    /// The greeting, and from `round_start` on, the round.
    pub steps: Vec<Step>,
    pub round_start: usize,
}

#[derive(Clone)]
pub enum Step {
    Send(Batch),
    Pause(Duration),
    Reconnect,
}

/// Commands that are sent together.
#[derive(Clone)]
pub struct Batch {
    pub text: String,
    commands: Vec<Vec<Word>>,
    /// For each reply that is due, whether a null is as good as any other.
    pub may_be_null: Vec<bool>,
}

type Word = Vec<Piece>;

#[derive(Clone)]
enum Piece {
    Text(String),
    Key,
    Client,
    Value,
    EntryId,
}

/// What the placeholders stand for.
pub struct Blanks<'a> {
    pub key: &'a [u8],
    pub client: &'a [u8],
    pub value: &'a [u8],
    pub entry_id: &'a [u8],
}

impl FromStr for Group {
    type Err = String;

    fn from_str(text: &str) -> Result<Group, String> {
        let (clients, rest) = text.split_once(':').unwrap_or_default();
        let Ok(clients @ 1..) = clients.trim().parse() else {
            return Err("it must begin with a number of clients and a colon".into());
        };
        let (mut steps, round) = match rest.trim().strip_prefix('[') {
            Some(rest) => {
                let (greeting, round) = rest.split_once(']').ok_or("the greeting lacks its ]")?;
                (parse_steps(greeting)?, round)
            }
            None => (Vec::new(), rest),
        };
        let round_start = steps.len();
        steps.extend(parse_steps(round)?);
        if !steps[round_start..]
            .iter()
            .any(|step| matches!(step, Step::Send(_)))
        {
            return Err("the round sends nothing".into());
        }
        Ok(Group {
            clients,
            steps,
            round_start,
        })
    }
}

fn parse_steps(text: &str) -> Result<Vec<Step>, String> {
    let step = |text: &str| match text.strip_prefix("PAUSE ") {
        Some(ms) => match ms.trim().parse::<u32>() {
            Ok(ms) => Ok(Step::Pause(Duration::from_millis(ms.into()))),
            Err(_) => Err(format!("{ms:?} is not a number of milliseconds")),
        },
        None if text == "RECONNECT" => Ok(Step::Reconnect),
        None => parse_batch(text).map(Step::Send),
    };
    text.split(';').map(str::trim).map(step).collect()
}

fn parse_batch(text: &str) -> Result<Batch, String> {
    let (mut commands, mut may_be_null) = (Vec::new(), Vec::new());
    for command in text.split(" + ").map(str::trim) {
        let unanswered = command.strip_prefix('-');
        let words: Vec<_> = unanswered.unwrap_or(command).split_whitespace().collect();
        let name = words.first().ok_or("a command is empty")?;
        if unanswered.is_none() {
            may_be_null.push(name.eq_ignore_ascii_case("GET"));
        }
        commands.push(
            words
                .into_iter()
                .map(parse_word)
                .collect::<Result<_, _>>()?,
        );
    }
    // Replies are all that holds a client back.
    if may_be_null.is_empty() {
        return Err(format!("{text:?} awaits no reply; add `+ PING`"));
    }
    Ok(Batch {
        text: text.into(),
        commands,
        may_be_null,
    })
}

fn parse_word(mut rest: &str) -> Result<Word, String> {
    let mut pieces = Vec::new();
    while let Some((before, after)) = rest.split_once('{') {
        let (name, after) = after.split_once('}').ok_or("a placeholder lacks its }")?;
        let placeholder = match name {
            "key" => Piece::Key,
            "client" => Piece::Client,
            "value" => Piece::Value,
            "id" => Piece::EntryId,
            _ => return Err(format!("no placeholder is called {{{name}}}")),
        };
        pieces.extend([Piece::Text(before.into()), placeholder]);
        rest = after;
    }
    pieces.push(Piece::Text(rest.into()));
    Ok(pieces)
}

impl Batch {
    pub fn encode(&self, blanks: &Blanks, out: &mut Vec<u8>) {
        for command in &self.commands {
            header(out, b'*', command.len());
            for word in command {
                let pieces = word.iter().map(|piece| match piece {
                    Piece::Text(text) => text.as_bytes(),
                    Piece::Key => blanks.key,
                    Piece::Client => blanks.client,
                    Piece::Value => blanks.value,
                    Piece::EntryId => blanks.entry_id,
                });
                header(out, b'$', pieces.clone().map(<[u8]>::len).sum());
                pieces.for_each(|piece| out.extend_from_slice(piece));
                out.extend_from_slice(b"\r\n");
            }
        }
    }
}

fn header(out: &mut Vec<u8>, tag: u8, count: usize) {
    out.push(tag);
    out.extend_from_slice(itoa::Buffer::new().format(count).as_bytes());
    out.extend_from_slice(b"\r\n");
}
