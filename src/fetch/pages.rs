//! Reads a value that is over the budget, a page at a time.
//!
//! Pages are no snapshot. No write of the proxy's runs between them, but one that bypasses it can,
//! so the start and the size of the value are read again at the end.

use bytes::Bytes;

use super::budget::Pace;
use super::stream::{self, Shown};
use super::survey::{Found, number};
use super::trip::{Miss, Trip};
use super::value::{self, Raw};
use crate::backend::Pipeline;
use crate::resp::{Reply, encode};
use crate::shadow::Type;
use crate::shadow::stream::{Group, Id};

const MOST_ITEMS: usize = 1024;
/// Writers wait while a value is read, so even the greatest care takes only about this many pages.
const MOST_CAREFUL_PAGES: usize = 4096;
/// About what a server spends on a pending entry.
const PENDING_BYTES: usize = 64;

pub(super) struct Pages<'a, 't, P> {
    trip: &'a mut Trip<'t, P>,
    found: Found<'a>,
    count: usize,
    pace: Pace,
    items_read: usize,
    /// The size of an item in the last page.
    item_bytes: usize,
    pub bytes_read: usize,
    /// The value was seen to change between two pages.
    pub is_torn: bool,
}

impl<'a, 't, P: Pipeline> Pages<'a, 't, P> {
    pub fn new(trip: &'a mut Trip<'t, P>, found: Found<'a>) -> Self {
        Pages {
            trip,
            found,
            count: found.count.unwrap_or(0),
            pace: Pace::default(),
            items_read: 0,
            item_bytes: 0,
            bytes_read: 0,
            is_torn: false,
        }
    }

    pub async fn read(&mut self) -> Result<Raw, Miss> {
        let kind = self.found.kind;
        let count_command = value::count_command(kind).filter(|_| self.found.count.is_some());
        let count_command = count_command.ok_or(Miss::NoPages)?;
        let raw = match kind {
            Type::String => self.by_index("GETRANGE", &[]).await?,
            Type::List => self.by_index("LRANGE", &[]).await?,
            Type::ZSet => self.by_index("ZRANGE", &[b"WITHSCORES"]).await?,
            Type::Set => self.by_cursor("SSCAN", &[], 1).await?,
            Type::Hash if self.is_better_by_field() => match self.by_field().await {
                Err(Miss::NoPages) => self.by_cursor("HSCAN", &[], 2).await?,
                result => result?,
            },
            Type::Hash => self.by_cursor("HSCAN", &[], 2).await?,
            Type::Stream => self.stream().await?,
            Type::Opaque => return Err(Miss::NoPages),
        };
        self.is_torn |= number(&self.call(count_command, &[]).await?) != self.found.count;
        Ok(raw)
    }

    /// Runs a command on the key.
    async fn call(&mut self, command: &'static str, args: &[&[u8]]) -> Result<Bytes, Miss> {
        self.trip.expected = (self.trip.budget_bytes(), false);
        let args = [&[self.found.key], args].concat();
        let frame = self.trip.call_optional(command, &args).await;
        self.trip.expected = (0, false);
        let frame = frame?.ok_or(Miss::NoPages)?;
        Miss::check(&frame)?;
        Ok(frame)
    }

    /// How many items to ask for next.
    fn page_len(&self) -> usize {
        let budget_bytes = self.trip.budget_bytes();
        // About what the server spends on an item besides its text.
        let (overhead, is_in_order) = match self.found.kind {
            Type::String => return budget_bytes,
            Type::List | Type::Stream => (16, true),
            Type::ZSet if self.trip.source.server.valkey => (64, true),
            Type::ZSet => (112, true),
            _ => (0, false),
        };
        let Some(memory) = self.found.memory_bytes else {
            return self.pace.count(MOST_ITEMS);
        };
        let mut most = budget_bytes / 2 / (memory / self.count.max(1)).max(1);
        // Memory that items like the last ones do not explain is in large items still to come.
        // A scan meets those one by one, but in a list they may all sit together.
        let left = self.count.saturating_sub(self.items_read);
        let text = left.saturating_mul(self.item_bytes);
        let text = text.saturating_add(self.bytes_read);
        let explained =
            (text.saturating_add(text / 4)).saturating_add(self.count.saturating_mul(overhead));
        if is_in_order && memory.saturating_sub(explained) > budget_bytes {
            most = most.min(self.count / MOST_CAREFUL_PAGES);
        }
        self.pace.count(most.min(MOST_ITEMS))
    }

    fn note_page(&mut self, items: usize, bytes: usize) {
        self.pace.learn(items, bytes, self.trip.budget_bytes());
        self.item_bytes = bytes / items.max(1);
        self.items_read += items;
        self.bytes_read += bytes;
    }

    async fn range(
        &mut self,
        command: &'static str,
        (start, len): (usize, usize),
        options: &[&[u8]],
    ) -> Result<Bytes, Miss> {
        let (first, last) = (start.to_string(), (start + len - 1).to_string());
        let args = [&[first.as_bytes(), last.as_bytes()], options].concat();
        self.call(command, &args).await
    }

    async fn by_index(&mut self, command: &'static str, options: &[&[u8]]) -> Result<Raw, Miss> {
        let (mut pages, mut first_len) = (Vec::new(), None);
        while self.items_read < self.count {
            let len = self.page_len().min(self.count - self.items_read);
            let page = self.range(command, (self.items_read, len), options).await?;
            self.note_page(len, page.len());
            first_len.get_or_insert(len);
            pages.push(page);
        }
        // A queue moves without changing its length.
        let first_len = first_len.ok_or(Miss::NoPages)?;
        self.is_torn |= self.range(command, (0, first_len), options).await? != pages[0];
        Ok(Raw::Pages(pages))
    }

    /// The smallest step of a scan is a bucket, which in Valkey holds ten fields or so.
    fn is_better_by_field(&self) -> bool {
        let server = self.trip.source.server;
        let has_novalues = server.version >= if server.valkey { (8, 0) } else { (7, 4) };
        let item_bytes = self.found.memory_bytes.unwrap_or(0) / self.count.max(1);
        has_novalues && item_bytes > self.trip.budget_bytes() / 16
    }

    async fn by_field(&mut self) -> Result<Raw, Miss> {
        let names = self.by_cursor("HSCAN", &[b"NOVALUES"], 1).await?;
        let (names, mut pages) = (names.strings()?, Vec::new());
        let mut rest = &names[..];
        self.pace = Pace::default();
        while !rest.is_empty() {
            let fields;
            (fields, rest) = rest.split_at(self.page_len().min(rest.len()));
            let frame = self.call("HMGET", fields).await?;
            self.note_page(fields.len(), frame.len());
            let values = Reply::new(&frame).items().ok_or_else(Miss::malformed)?;
            // A field without a value has expired since.
            let pairs = (fields.iter().zip(values))
                .filter_map(|(&field, value)| Some([field, value.bytes()?]));
            pages.push(encode::to_vec(&pairs.flatten().collect::<Vec<_>>()).into());
        }
        Ok(Raw::Pages(pages))
    }

    /// Each item is `width` strings.
    async fn by_cursor(
        &mut self,
        command: &'static str,
        options: &[&[u8]],
        width: usize,
    ) -> Result<Raw, Miss> {
        let (mut pages, mut cursor) = (Vec::new(), b"0".to_vec());
        loop {
            let len = self.page_len().to_string();
            let args = [&[&cursor[..], b"COUNT", len.as_bytes()], options].concat();
            let frame = self.call(command, &args).await?;
            let parts = Reply::new(&frame).items().and_then(|mut parts| {
                let (next, page) = (parts.next()?.bytes()?, parts.next()?);
                Some((next, page, page.items()?.count()))
            });
            let (next, page, strings) = parts.ok_or_else(Miss::malformed)?;
            self.note_page(strings / width, frame.len());
            pages.push(frame.slice_ref(page.frame()));
            if next == b"0" {
                return Ok(Raw::Pages(pages));
            }
            cursor = next.to_vec();
        }
    }

    async fn stream(&mut self) -> Result<Raw, Miss> {
        let briefly: [&[u8]; _] = [b"FULL", b"COUNT", b"1"];
        let info = self.call("XINFO STREAM", &briefly).await?;
        let mut shown = Shown::parse(Reply::new(&info)).ok_or_else(Miss::malformed)?;
        self.note_page(shown.stream.len(), info.len());
        for (name, group, total) in &mut shown.groups {
            self.pending(name, group, *total).await?;
            let pending_bytes = total.saturating_mul(PENDING_BYTES);
            self.found.memory_bytes =
                (self.found.memory_bytes).map(|all| all.saturating_sub(pending_bytes));
        }
        let end = shown.stream.last_id().text();
        let mut last = shown.stream.ids_after(Id::ZERO).last();
        while let Some(start) = last.and_then(Id::next)
            && shown.stream.len() < self.count
        {
            let (start, len) = (start.text(), self.page_len().to_string());
            let args: [&[u8]; _] = [&start, &end, b"COUNT", len.as_bytes()];
            let page = self.call("XRANGE", &args).await?;
            let ids = stream::push_entries(&mut shown.stream, Reply::new(&page));
            let ids = ids.ok_or_else(Miss::malformed)?;
            self.note_page(ids.len(), page.len());
            last = ids.last().copied();
        }
        self.is_torn |= self.call("XINFO STREAM", &briefly).await? != info;
        Ok(Raw::Stream(Box::new(shown.into_stream())))
    }

    /// Adds the rest of a group's pending entries. `XPENDING` tells only how long each has been
    /// idle, so a page starts with an entry whose time of delivery is known, which dates the others.
    async fn pending(&mut self, name: &[u8], group: &mut Group, total: usize) -> Result<(), Miss> {
        let (mut pace, mut seen) = (Pace::default(), 1);
        let first = group.pending_in(..).next();
        let mut anchor = first.map(|(id, known)| (id, known.delivered_ms, known.deliveries));
        while let Some((id, delivered_ms, deliveries)) = anchor.take().filter(|_| seen < total) {
            let (start, len) = (id.text(), (pace.count(MOST_ITEMS) + 1).to_string());
            let args: [&[u8]; _] = [name, &start, b"+", len.as_bytes()];
            let frame = self.call("XPENDING", &args).await?;
            let page = stream::pending(Reply::new(&frame)).ok_or_else(Miss::malformed)?;
            pace.learn(page.len(), frame.len(), self.trip.budget_bytes());
            self.bytes_read += frame.len();
            let now_ms = match page.first() {
                Some(first) if (first.id, first.deliveries) == (id, deliveries) => {
                    delivered_ms.saturating_add(first.ms)
                }
                _ => {
                    self.is_torn = true;
                    self.trip.now_ms()
                }
            };
            for entry in page.iter().filter(|entry| entry.id > id) {
                let delivered_ms = now_ms.saturating_sub(entry.ms);
                group.assign(entry.id, entry.consumer, delivered_ms, entry.deliveries);
                anchor = Some((entry.id, delivered_ms, entry.deliveries));
                seen += 1;
            }
        }
        Ok(())
    }
}
