//! The members of a large sorted set by score: a B+ tree that counts, so ranks cost O(log n).

use std::ops::Range;

use super::dict::allocated;

/// A node splits when it gets this wide.
const MAX_WIDTH: usize = 64;
const MIN_WIDTH: usize = MAX_WIDTH / 4;

/// A score, never NaN, and a member. Tuples of these compare as Redis orders them.
pub type Scored<'a> = (f64, &'a [u8]);

#[derive(Clone)]
struct Item(f64, Box<[u8]>);

impl Item {
    fn view(&self) -> Scored<'_> {
        (self.0, &self.1)
    }
}

#[derive(Clone)]
enum Node {
    Leaf(Vec<Item>),
    Branch(Vec<Child>),
}

/// A node that is not empty, with a copy of its least item and its number of items.
#[derive(Clone)]
struct Child {
    first: Item,
    len: usize,
    node: Node,
}

#[derive(Clone, Default)]
pub struct Order {
    root: Node,
    bytes: usize,
}

impl Order {
    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    /// Adds a member that is not there.
    pub fn insert(&mut self, item: Scored) {
        self.bytes += item_bytes(item);
        self.root.insert(item);
        if self.root.width() >= MAX_WIDTH {
            let mut children = vec![Child::new(std::mem::take(&mut self.root))];
            split(&mut children, 0);
            self.root = Node::Branch(children);
        }
    }

    /// How many items `is_before` accepts. They must all come before those that it does not.
    pub fn rank(&self, is_before: impl Fn(Scored) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            node.warm();
            match node {
                Node::Leaf(items) => return rank + items.partition_point(|i| is_before(i.view())),
                Node::Branch(children) => {
                    let at = children[1..].partition_point(|child| is_before(child.first.view()));
                    rank += total(&children[..at]);
                    node = &children[at].node;
                }
            }
        }
    }

    pub fn visit<'a>(&'a self, ranks: Range<usize>, visit: &mut dyn FnMut(Scored<'a>)) {
        self.root.visit(ranks, visit);
    }

    /// Removes the items of these ranks, showing each member to `removed`.
    pub fn drain(&mut self, ranks: Range<usize>, removed: &mut dyn FnMut(&[u8])) {
        self.root.drain(ranks, &mut |item| {
            self.bytes -= item_bytes(item.view());
            removed(&item.1);
        });
        while let Node::Branch(children) = &mut self.root
            && children.len() < 2
        {
            self.root = children.pop().map(|only| only.node).unwrap_or_default();
        }
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Node {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn first(&self) -> &Item {
        match self {
            Self::Leaf(items) => &items[0],
            Self::Branch(children) => &children[0].first,
        }
    }

    /// Reads each cache line of the node at once, which a binary search would do one after another.
    fn warm(&self) {
        let mix = |mixed: u64, item: &Item| mixed ^ item.0.to_bits();
        std::hint::black_box(match self {
            Self::Leaf(items) => items.iter().step_by(2).fold(0, mix),
            Self::Branch(children) => children.iter().map(|child| &child.first).fold(0, mix),
        });
    }

    fn insert(&mut self, item: Scored) {
        self.warm();
        match self {
            Self::Leaf(items) => {
                let at = items.partition_point(|other| other.view() < item);
                items.insert(at, Item(item.0, item.1.into()));
            }
            Self::Branch(children) => {
                let at = children[1..].partition_point(|child| child.first.view() < item);
                let child = &mut children[at];
                child.node.insert(item);
                child.len += 1;
                if item < child.first.view() {
                    child.first = child.node.first().clone();
                }
                split(children, at);
            }
        }
    }

    fn visit<'a>(&'a self, mut ranks: Range<usize>, visit: &mut dyn FnMut(Scored<'a>)) {
        match self {
            Self::Leaf(items) => items[ranks].iter().for_each(|item| visit(item.view())),
            Self::Branch(children) => {
                for child in children {
                    let own = take_front(&mut ranks, child.len);
                    if !own.is_empty() {
                        child.node.visit(own, visit);
                    }
                }
            }
        }
    }

    fn drain(&mut self, mut ranks: Range<usize>, removed: &mut dyn FnMut(Item)) {
        let children = match self {
            Self::Leaf(items) => return items.drain(ranks).for_each(removed),
            Self::Branch(children) => children,
        };
        let mut at = 0;
        while !ranks.is_empty() {
            let child = &mut children[at];
            let own = take_front(&mut ranks, child.len);
            if !own.is_empty() {
                child.len -= own.len();
                child.node.drain(own.clone(), removed);
                if child.len == 0 {
                    children.remove(at);
                    continue;
                }
                if own.start == 0 {
                    child.first = child.node.first().clone();
                }
            }
            at += 1;
        }
        // Only the children at the two edges of the range can have become narrow.
        for at in (at.saturating_sub(2)..at).rev() {
            merge(children, at);
        }
    }
}

impl Child {
    fn new(node: Node) -> Self {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => total(children),
        };
        let first = node.first().clone();
        Self { first, len, node }
    }
}

fn item_bytes(item: Scored) -> usize {
    size_of::<Item>() * 4 / 3 + allocated(item.1.len())
}

fn total(children: &[Child]) -> usize {
    children.iter().map(|child| child.len).sum()
}

/// The part of `ranks` below `len`. What remains is then counted from `len`.
fn take_front(ranks: &mut Range<usize>, len: usize) -> Range<usize> {
    let front = ranks.start.min(len)..ranks.end.min(len);
    *ranks = ranks.start - front.start..ranks.end - front.end;
    front
}

/// Halves the child at `at` if it is too wide.
fn split(children: &mut Vec<Child>, at: usize) {
    fn upper_half<T>(all: &mut Vec<T>) -> Vec<T> {
        let upper = all.split_off(all.len() / 2);
        all.shrink_to_fit();
        upper
    }
    if children[at].node.width() < MAX_WIDTH {
        return;
    }
    let upper = Child::new(match &mut children[at].node {
        Node::Leaf(items) => Node::Leaf(upper_half(items)),
        Node::Branch(nodes) => Node::Branch(upper_half(nodes)),
    });
    children[at].len -= upper.len;
    children.insert(at + 1, upper);
}

/// Joins the child at `at` to a neighbour if it is too narrow.
fn merge(children: &mut Vec<Child>, at: usize) {
    if children.len() < 2 || children[at].node.width() >= MIN_WIDTH {
        return;
    }
    let lower = at.saturating_sub(1);
    let upper = children.remove(lower + 1);
    children[lower].len += upper.len;
    match (&mut children[lower].node, upper.node) {
        (Node::Leaf(items), Node::Leaf(more)) => items.extend(more),
        (Node::Branch(nodes), Node::Branch(more)) => nodes.extend(more),
        _ => unreachable!("all leaves are at one depth"),
    }
    split(children, lower);
}
