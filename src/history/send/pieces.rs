//! What a command weighs on a server, and how a heavy one is cut into light ones.

use crate::resp::{Args, Cmd};

/// What one transaction or command should weigh at most. A server holds all of it on top of the
/// data, and may have little room left.
pub const PIECE_BYTES: usize = 64 << 10;
/// What a server holds for each argument of a queued command, besides its text.
pub const ARGUMENT_BYTES: usize = 48;

pub fn weight(args: &[&[u8]]) -> usize {
    args.iter().map(|arg| arg.len() + ARGUMENT_BYTES).sum()
}

/// Emits a command that adds items to a collection as several, each of at most [`PIECE_BYTES`] or
/// one item. Any other command is emitted as it is.
pub fn split(args: &[&[u8]], emit: &mut dyn FnMut(&[&[u8]])) {
    let is_score = |arg: &[u8]| str::from_utf8(arg).is_ok_and(|text| text.parse::<f64>().is_ok());
    let width = match args {
        _ if weight(args) <= PIECE_BYTES => None,
        [name, _, first, ..] => match Cmd::lookup(name) {
            Some(Cmd::RPush | Cmd::SAdd) => Some(1),
            Some(Cmd::HSet | Cmd::HMSet) => Some(2),
            Some(Cmd::ZAdd) if is_score(first) => Some(2),
            _ => None,
        },
        _ => None,
    };
    let Some(width) = width else {
        return emit(args);
    };
    let (mut piece, mut bytes) = (Args::from_slice(&args[..2]), 0);
    for item in args[2..].chunks(width) {
        if bytes > 0 && bytes + weight(item) > PIECE_BYTES {
            emit(&piece);
            piece.truncate(2);
            bytes = 0;
        }
        piece.extend_from_slice(item);
        bytes += weight(item);
    }
    emit(&piece);
}
