//! Records of one width, side by side in pages, so that growth never copies more than a page.

const PAGE_RECORDS: usize = 256;

/// A dense array of records, each of `width` elements.
#[derive(Clone)]
pub struct Pages<T> {
    pages: Vec<Vec<T>>,
    width: usize,
    len: usize,
}

impl<T: Default> Pages<T> {
    pub fn new(width: usize) -> Self {
        Self {
            pages: Vec::new(),
            width,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn record_bytes(&self) -> usize {
        self.width * size_of::<T>()
    }

    #[inline]
    pub fn get(&self, at: usize) -> &[T] {
        &self.pages[at / PAGE_RECORDS][at % PAGE_RECORDS * self.width..][..self.width]
    }

    #[inline]
    pub fn get_mut(&mut self, at: usize) -> &mut [T] {
        &mut self.pages[at / PAGE_RECORDS][at % PAGE_RECORDS * self.width..][..self.width]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[T]> {
        self.pages.iter().flat_map(|page| page.chunks(self.width))
    }

    /// Adds a blank record and returns its position.
    pub fn push(&mut self) -> usize {
        let at = self.len;
        if at == 0 {
            // Most collections stay small, so the first page grows by steps.
            self.pages = vec![Vec::new()];
        } else if at.is_multiple_of(PAGE_RECORDS) {
            self.pages
                .push(Vec::with_capacity(PAGE_RECORDS * self.width));
        }
        let page = &mut self.pages[at / PAGE_RECORDS];
        page.resize_with(page.len() + self.width, T::default);
        self.len += 1;
        at
    }

    /// Drops the record at `at` and moves the last one into its place.
    pub fn swap_remove(&mut self, at: usize) {
        let Some((last_page, earlier)) = self.pages.split_last_mut() else {
            return;
        };
        let kept = last_page.len() - self.width;
        let (front, last) = last_page.split_at_mut(kept);
        self.len -= 1;
        if at < self.len {
            let page = earlier
                .get_mut(at / PAGE_RECORDS)
                .map_or(front, |page| page);
            page[at % PAGE_RECORDS * self.width..][..self.width].swap_with_slice(last);
        }
        last_page.truncate(kept);
        if kept == 0 {
            self.pages.pop();
        }
    }
}
