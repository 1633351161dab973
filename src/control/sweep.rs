//! Paced walks over the whole dataset.
//!
//! A sweep first scans the backend and compares each key it finds. Then it walks the shadow and
//! asks whether each key still exists. Neither walk holds up writers; only the comparisons do.

use std::time::{Duration, Instant};

use super::fault::Fault;
use super::read_back::ReadBack;
use super::schedule::{GOALS, Goal, Sweep};
use super::session::{BATCH_KEYS, Session};
use crate::aof::Reason;
use crate::config::MirrorSettings;
use crate::fetch::count_command;
use crate::mirror::{Doubted, Mirror, Trigger};
use crate::resp::Reply;
use crate::shadow::{Entry, Type};

/// Between two background comparisons.
const REST: Duration = Duration::from_secs(5);
const BRISK_KEYS_PER_SECOND: u32 = 10_000;
/// While the shadow holds clearly more keys than an evicting backend.
const URGENT_KEYS_PER_SECOND: u32 = 500_000;
/// Reading a larger value would stall the backend, so in the background only its size is compared.
const MAX_BACKGROUND_ITEMS: usize = 50_000;
const MAX_BACKGROUND_BYTES: usize = 8 << 20;

/// Takes one step of each sweep that is due. Returns when the next step is.
pub async fn sweep(
    session: &mut Session<'_>,
    read_back: &mut ReadBack,
    settings: &MirrorSettings,
) -> Result<Option<Instant>, Fault> {
    let mut next = None::<Instant>;
    for goal in GOALS {
        let wanted = match goal {
            Goal::Sync => read_back.monitor.sweeps.is_syncing(),
            _ if read_back.monitor.sweeps.is_syncing() => false,
            Goal::Background => settings.compare_keys_per_second > 0,
            _ => read_back.monitor.sweeps.is_owed(goal),
        };
        if !wanted {
            continue;
        }
        let rest = if goal == Goal::Background {
            REST
        } else {
            Duration::ZERO
        };
        let started = session.now();
        let mut due = *read_back
            .monitor
            .sweeps
            .slot(goal)
            .not_before
            .get_or_insert(started + rest);
        if due <= started {
            let pause = advance(session, read_back, goal, settings)
                .await?
                .unwrap_or(rest);
            due = session.now() + pause;
            read_back.monitor.sweeps.slot(goal).not_before = Some(due);
        }
        next = Some(next.map_or(due, |next| next.min(due)));
    }
    Ok(next)
}

/// One batch. Returns the pause before the next, or `None` at the end of the sweep.
async fn advance(
    session: &mut Session<'_>,
    read_back: &mut ReadBack,
    goal: Goal,
    settings: &MirrorSettings,
) -> Result<Option<Duration>, Fault> {
    let started = session.now();
    let (commits, shadow_keys) = session
        .mirror
        .with(|mirror| (mirror.commits(), mirror.shadow().key_count()));
    let rate = match goal {
        Goal::Sync => u32::MAX,
        Goal::Evictions if shadow_keys - shadow_keys / 50 > session.info.keys() => {
            URGENT_KEYS_PER_SECOND
        }
        Goal::Evictions | Goal::Drift => BRISK_KEYS_PER_SECOND,
        Goal::Background => settings.compare_keys_per_second.max(1),
    };
    let size = (rate as usize / 10).clamp(1, BATCH_KEYS);
    let Some(sweep) = &read_back.monitor.sweeps.slot(goal).running else {
        start(session, read_back, goal).await?;
        return Ok(Some(Duration::ZERO));
    };
    let (scanning, cursor) = (!sweep.scan.is_empty(), sweep.cursor);
    let Some(&db) = sweep.scan.last().or(sweep.walk.last()) else {
        finish(session, read_back, goal).await?;
        return Ok(None);
    };
    let (cursor, seen, keys) = match scanning {
        true => scan_backend(session, read_back, goal, db, cursor, size).await?,
        false => walk_shadow(session, goal, db, cursor, size).await?,
    };
    let trigger = Trigger::routine(reason(goal));
    read_back
        .check(
            session,
            keys.into_iter()
                .map(|key| Doubted {
                    db,
                    key,
                    trigger: trigger.clone(),
                })
                .collect(),
        )
        .await?;

    // A heartbeat during the check may have restarted the sweep.
    if let Some(sweep) = &mut read_back.monitor.sweeps.slot(goal).running {
        sweep.cursor = cursor;
        if cursor == 0 {
            sweep.scan.pop().or_else(|| sweep.walk.pop());
        }
    }
    session.connection.port.yield_now().await;
    let took = session.now() - started;
    // Writers get at least half of the time, and in the background nearly all of it.
    let writing = session
        .mirror
        .with(|mirror| mirror.has_writers_since(commits));
    let share = match goal {
        Goal::Background => 50,
        _ => u32::from(writing),
    };
    let paced = Duration::from_micros(seen as u64 * 1_000_000 / u64::from(rate));
    Ok(Some(
        paced.saturating_sub(took).max((took * share).min(REST)),
    ))
}

async fn start(
    session: &mut Session<'_>,
    read_back: &mut ReadBack,
    goal: Goal,
) -> Result<(), Fault> {
    session.count_keys().await?;
    let scanned = session
        .info
        .dbs
        .iter()
        .map(|(db, _)| *db)
        .filter(|_| goal != Goal::Evictions);
    let slot = read_back.monitor.sweeps.slot(goal);
    slot.requested = false;
    slot.running = Some(Sweep {
        scan: scanned.rev().collect(),
        walk: session
            .mirror
            .with(|mirror| mirror.shadow().dbs().map(|(db, _)| db).collect()),
        cursor: 0,
        swaps: session.mirror.with(|mirror| mirror.swaps()),
    });
    Ok(())
}

async fn finish(
    session: &mut Session<'_>,
    read_back: &mut ReadBack,
    goal: Goal,
) -> Result<(), Fault> {
    if goal != Goal::Evictions && session.info.server.has_redis(7, 0) {
        session.mirror.with(|mirror| {
            mirror
                .doubts_mut()
                .add_functions(Trigger::routine(reason(goal)));
        });
        read_back.round(session, Vec::new()).await?;
    }
    let slot = read_back.monitor.sweeps.slot(goal);
    match slot.running.take() {
        Some(_) if goal == Goal::Sync => session.mirror.with(Mirror::end_sync),
        // A swap may have moved keys to where the sweep had already been.
        Some(sweep) => {
            slot.requested |= sweep.swaps != session.mirror.with(|mirror| mirror.swaps())
        }
        None => {}
    }
    Ok(())
}

/// Returns the next cursor, how many keys were seen, and those to compare.
async fn scan_backend(
    session: &mut Session<'_>,
    read_back: &mut ReadBack,
    goal: Goal,
    db: u32,
    cursor: u64,
    size: usize,
) -> Result<(u64, usize, Vec<Vec<u8>>), Fault> {
    session.connection.select(db).await?;
    let size = session.known.budget.names.count(size);
    let (cursor, size) = (cursor.to_string(), size.to_string());
    let frame = session
        .connection
        .require(&[b"SCAN", cursor.as_bytes(), b"COUNT", size.as_bytes()])
        .await?;
    let page = Reply::new(&frame).items().and_then(|mut parts| {
        let cursor = str::from_utf8(parts.next()?.bytes()?).ok()?.parse().ok()?;
        Some((
            cursor,
            parts
                .next()?
                .items()?
                .filter_map(Reply::bytes)
                .collect::<Vec<_>>(),
        ))
    });
    let (cursor, found) =
        page.ok_or_else(|| Fault::Denied("SCAN: a reply of an unknown form".into()))?;
    let budget = &mut session.known.budget;
    let budget_bytes = budget.bytes(session.info.usage);
    budget.names.learn(found.len(), frame.len(), budget_bytes);

    let disturbs_eviction = session.info.evicts_by_use && !session.no_touch;
    let (mut keys, mut large) = (Vec::new(), Vec::new());
    session.mirror.with(|mirror| {
        for &key in &found {
            match (goal, mirror.shadow().get(db, key)) {
                (Goal::Sync, _) if mirror.doubts().of(db, key).is_none() => {}
                (Goal::Background, Some(_)) if disturbs_eviction => {}
                (Goal::Background, Some(entry)) if is_large(entry) => {
                    large.push((key, entry.kind()))
                }
                _ => keys.push(key.to_vec()),
            }
        }
    });
    for (key, kind) in large {
        if !same_size(session, read_back, db, key, kind).await? {
            keys.push(key.to_vec());
        }
    }
    Ok((cursor, found.len(), keys))
}

async fn same_size(
    session: &mut Session<'_>,
    read_back: &mut ReadBack,
    db: u32,
    key: &[u8],
    kind: Type,
) -> Result<bool, Fault> {
    let Some(command) = count_command(kind) else {
        return Ok(true);
    };
    read_back.pause_writes(session).await?;
    let theirs = Reply::new(&session.connection.call(&[command.as_bytes(), key]).await?).int();
    let ours = session
        .mirror
        .with(|mirror| mirror.shadow().get(db, key).map(|entry| entry.len() as i64));
    read_back.round(session, Vec::new()).await?;
    Ok(ours == theirs)
}

/// Like `scan_backend`, giving the keys of the shadow that the backend seems to lack.
async fn walk_shadow(
    session: &mut Session<'_>,
    goal: Goal,
    db: u32,
    mut cursor: u64,
    size: usize,
) -> Result<(u64, usize, Vec<Vec<u8>>), Fault> {
    let (mut seen, mut keys) = (0, Vec::new());
    session.mirror.with(|mirror| {
        while seen < size {
            cursor = mirror.shadow().scan(db, cursor, &mut |key, _| {
                seen += 1;
                if goal != Goal::Sync || mirror.doubts().of(db, key).is_some() {
                    keys.push(key.to_vec());
                }
            });
            if cursor == 0 {
                break;
            }
        }
    });
    // A sync has scanned the backend, so nearly all that it has not checked are gone.
    if goal == Goal::Sync || !session.connection.select(db).await? {
        return Ok((cursor, seen, keys));
    }
    let mut replies = session.connection.exists(&keys).await?.into_iter();
    keys.retain(|_| {
        replies
            .next()
            .is_some_and(|reply| Reply::new(&reply).int() != Some(1))
    });
    Ok((cursor, seen, keys))
}

fn reason(goal: Goal) -> Reason {
    match goal {
        Goal::Sync => Reason::Sync,
        Goal::Evictions => Reason::Evicted,
        Goal::Drift | Goal::Background => Reason::Drift,
    }
}

fn is_large(entry: Entry) -> bool {
    match entry.kind() {
        Type::String | Type::Opaque => entry.len() > MAX_BACKGROUND_BYTES,
        _ => entry.len() > MAX_BACKGROUND_ITEMS,
    }
}
