//! The model's keys, and the commands on them. The backend runs them, and so does a log that loads.

use std::collections::BTreeMap;

use super::wire::{OK, array, bulk, bulks, error, int, null};

pub const DBS: usize = 2;
pub const KEYS: [&str; 4] = ["a0", "b0", "a1", "b1"];
const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";

/// A database and a key.
pub type Slot = (usize, String);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value {
    Text(String),
    List(Vec<String>),
}

#[derive(Debug, Default)]
pub struct Data {
    /// Each value with its deadline.
    pub keys: BTreeMap<Slot, (Value, Option<i64>)>,
    pub now_ms: i64,
    /// What has been written since this was last taken.
    pub written: Vec<Slot>,
}

/// The keys that a command names.
pub fn keys_of<'a>(name: &str, args: &'a [String]) -> Vec<&'a String> {
    match name {
        "FLUSHALL" | "SWAPDB" => Vec::new(),
        "RENAME" | "SORT" => vec![&args[0], &args[args.len() - 1]],
        _ => args.iter().take(1).collect(),
    }
}

/// The items from the first index to the second.
fn range<'a, T>(items: &'a [T], ends: &[String]) -> &'a [T] {
    let end = ends[1].parse().map_or(items.len(), |last: usize| last + 1);
    let range = ends[0].parse().unwrap()..end.min(items.len());
    items.get(range).unwrap_or_default()
}

impl Data {
    /// Moves the clock, and drops what has expired.
    pub fn advance(&mut self, now_ms: i64) {
        self.now_ms = now_ms;
        let due = (self.keys).extract_if(.., |_, (_, at)| at.is_some_and(|at| at < now_ms));
        self.written.extend(due.map(|(slot, _)| slot));
    }

    pub fn remove(&mut self, slot: &Slot) -> Option<(Value, Option<i64>)> {
        let old = self.keys.remove(slot)?;
        self.written.push(slot.clone());
        Some(old)
    }

    fn put(&mut self, slot: &Slot, value: Value, deadline: Option<i64>) {
        self.keys.insert(slot.clone(), (value, deadline));
        self.written.push(slot.clone());
    }

    fn put_list(&mut self, slot: &Slot, items: Vec<String>, deadline: Option<i64>) {
        match items.is_empty() {
            true => drop(self.remove(slot)),
            false => self.put(slot, Value::List(items), deadline),
        }
    }

    fn write_all(&mut self) {
        let slots = (0..DBS).flat_map(|db| KEYS.map(|key| (db, key.into())));
        self.written.extend(slots);
    }

    /// Returns the reply.
    pub fn run(&mut self, db: usize, resp3: bool, name: &str, args: &[String]) -> String {
        self.try_run(db, resp3, name, args).unwrap_or_else(error)
    }

    fn try_run(
        &mut self,
        db: usize,
        resp3: bool,
        name: &str,
        args: &[String],
    ) -> Result<String, &'static str> {
        let slot = &(db, args.first().cloned().unwrap_or_default());
        let (value, deadline) = self.keys.get(slot).cloned().unzip();
        let deadline = deadline.flatten();
        let (text, list) = match value.clone() {
            None => (Ok(String::new()), Ok(Vec::new())),
            Some(Value::Text(text)) => (Ok(text), Err(WRONG_TYPE)),
            Some(Value::List(items)) => (Err(WRONG_TYPE), Ok(items)),
        };
        Ok(match (name, args) {
            ("GET" | "LPOP", [_]) if value.is_none() => null('$', resp3),
            ("BLPOP", [_, _]) if value.is_none() => null('*', resp3),
            ("GET", [_]) => bulk(&text?),
            ("GETRANGE", [_, ends @ ..]) => {
                bulk(&String::from_utf8_lossy(range(text?.as_bytes(), ends)))
            }
            ("STRLEN", [_]) => int(text?.len()),
            ("LRANGE", [_, ends @ ..]) => bulks(range(&list?, ends)),
            ("LLEN", [_]) => int(list?.len()),
            ("EXISTS", [_]) => int(u8::from(value.is_some())),
            ("PEXPIRETIME", [_]) => int(value.map_or(-2, |_| deadline.unwrap_or(-1))),
            ("TYPE", [_]) => match value {
                None => "+none\r\n".into(),
                Some(Value::Text(_)) => "+string\r\n".into(),
                Some(Value::List(_)) => "+list\r\n".into(),
            },
            ("SCAN", _) => {
                let keys = self.keys.keys().filter(|slot| slot.0 == db);
                array(&[bulk("0"), bulks(&Vec::from_iter(keys.map(|slot| &slot.1)))])
            }
            ("SET", [_, value, options @ ..]) => {
                let deadline = match options {
                    [] => None,
                    [unit, ms] if unit == "PX" => Some(self.now_ms + ms.parse::<i64>().unwrap()),
                    _ => return Err("ERR syntax error"),
                };
                self.put(slot, Value::Text(value.clone()), deadline);
                OK.into()
            }
            ("PEXPIREAT", [_, at]) => {
                self.put(slot, value.ok_or("ERR no such key")?, at.parse().ok());
                int(1)
            }
            ("INCR", [_]) => {
                let old = if value.is_none() {
                    Ok(0)
                } else {
                    text?.parse::<i64>()
                };
                let new = old.or(Err("ERR value is not an integer or out of range"))? + 1;
                self.put(slot, Value::Text(new.to_string()), deadline);
                int(new)
            }
            ("APPEND", [_, tail]) => {
                let text = text? + tail;
                self.put(slot, Value::Text(text.clone()), deadline);
                int(text.len())
            }
            ("DEL", [_]) => int(u8::from(self.remove(slot).is_some())),
            ("RENAME", [_, to]) => {
                let (value, deadline) = self.remove(slot).ok_or("ERR no such key")?;
                self.put(&(db, to.clone()), value, deadline);
                OK.into()
            }
            ("RPUSH", [_, new @ ..]) => {
                let items = [&list?, new].concat();
                self.put_list(slot, items.clone(), deadline);
                int(items.len())
            }
            ("LPOP", [_]) | ("BLPOP", [_, _]) => {
                let mut items = list?;
                let first = items.remove(0);
                self.put_list(slot, items, deadline);
                match name {
                    "LPOP" => bulk(&first),
                    _ => bulks(&[&slot.1, &first]),
                }
            }
            ("SORT", [_, _alpha, _store, to]) => {
                let (mut items, to) = (list?, (db, to.clone()));
                items.sort();
                // A read-back that finds no difference logs nothing.
                if self.keys.get(&to) != Some(&(Value::List(items.clone()), None)) {
                    self.put_list(&to, items.clone(), None);
                }
                int(items.len())
            }
            ("FLUSHALL", []) => {
                self.keys.clear();
                self.write_all();
                OK.into()
            }
            ("SWAPDB", [_, _]) => {
                let keys = std::mem::take(&mut self.keys).into_iter();
                self.keys = keys
                    .map(|((db, key), entry)| ((1 - db, key), entry))
                    .collect();
                self.write_all();
                OK.into()
            }
            _ => return Err("ERR unknown command"),
        })
    }
}
