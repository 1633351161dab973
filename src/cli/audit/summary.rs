//! `audit --summary`, as text and as JSON.

use std::fmt::Write;

use serde_json::{Value, json};

use super::json::{Bytes, Text, write_line};
use super::lines::who;
use crate::history::audit::{Ranking, Summary};
use crate::history::text::{count, word};
use crate::history::time;

const BAR_WIDTH: u64 = 40;

pub fn to_text(summary: &Summary) -> Vec<u8> {
    let [writes, expiries, repairs, gaps] = summary.totals;
    let mut out = count(writes, "write");
    // Writing to a string cannot fail.
    if let Some((first, last)) = summary.span_ms {
        let _ = write!(out, " from {} to {}", time::local(first), time::local(last));
    }
    let gaps = count(gaps, "gap");
    let _ = writeln!(out, "\n{expiries} expired, {repairs} repaired, {gaps}");
    let keys = (summary.top_keys()).map(|((db, key), n)| (format!("db{db}  {}", word(key)), n));
    table(&mut out, "Keys", &summary.keys, keys);
    let commands = (summary.commands.top()).map(|(name, n)| (word(name).to_string(), n));
    table(&mut out, "Commands", &summary.commands, commands);
    let clients = (summary.top_clients()).map(|(it, n)| (who(&it, &it.addr).to_string(), n));
    table(&mut out, "Clients", &summary.clients, clients);
    if let Some(most) = summary.timeline().map(|(_, writes)| writes).max() {
        let width = jiff::SignedDuration::from_millis(summary.row_ms());
        let _ = writeln!(out, "\nWrites per {width:#}");
        for (start_ms, count) in summary.timeline() {
            let bar = "#".repeat((count * BAR_WIDTH).div_ceil(most) as usize);
            let row = format!("{count:>12}  {}  {bar}", time::local(start_ms));
            let _ = writeln!(out, "{}", row.trim_end());
        }
    }
    out.into_bytes()
}

fn table(
    out: &mut String,
    title: &str,
    ranking: &Ranking,
    rows: impl Iterator<Item = (String, u64)>,
) {
    let caveat = match ranking.is_approximate {
        true => " (too many to count: at least)",
        false => "",
    };
    for (rank, (name, count)) in rows.enumerate() {
        if rank == 0 {
            let _ = writeln!(out, "\n{title}{caveat}");
        }
        let _ = writeln!(out, "{count:>12}  {name}");
    }
}

pub fn to_json(summary: &Summary) -> Vec<u8> {
    let [writes, expiries, repairs, gaps] = summary.totals;
    let keys = (summary.top_keys())
        .map(|((db, key), writes)| json!({"db": db, "key": Bytes(key), "writes": writes}));
    let commands = (summary.commands.top())
        .map(|(name, writes)| json!({"command": Bytes(name), "writes": writes}));
    let clients = summary.top_clients().map(|(client, writes)| {
        let (name, user) = (Bytes(&client.name), Bytes(&client.user));
        json!({"host": client.addr, "name": name, "user": user, "writes": writes})
    });
    let timeline = (summary.timeline())
        .map(|(ms, writes)| json!({"time": Text(time::utc(ms)), "writes": writes}));
    let object = json!({
        "writes": writes, "expiries": expiries, "repairs": repairs, "gaps": gaps,
        "keys": keys.collect::<Value>(),
        "commands": commands.collect::<Value>(),
        "clients": clients.collect::<Value>(),
        "approximate": summary.is_approximate(),
        "interval_ms": summary.row_ms(),
        "timeline": timeline.collect::<Value>(),
    });
    let mut out = Vec::new();
    write_line(&mut out, &object);
    out
}
