//! What a key holds: owned, for changing it, and borrowed, for reading it.

use super::chunks::{List, ListRef};
use super::dict::{MAX_RECORD_BYTES, allocated};
use super::hash::{Hash, HashRef};
use super::map::{Map, MapRef};
use super::stream::Stream;
use super::zset::{ZSet, ZSetRef};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    String,
    List,
    Set,
    ZSet,
    Hash,
    Stream,
    /// A `DUMP` payload, for the types of modules.
    Opaque,
}

#[derive(Clone)]
pub enum Value {
    String(Vec<u8>),
    List(Box<List>),
    /// Members are the keys; the values are empty.
    Set(Map),
    ZSet(ZSet),
    Hash(Hash),
    Stream(Box<Stream>),
    Opaque(Vec<u8>),
}

#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(ListRef<'a>),
    Set(MapRef<'a>),
    ZSet(ZSetRef<'a>),
    Hash(HashRef<'a>),
    Stream(&'a Stream),
    Opaque(&'a [u8]),
}

impl Default for Value {
    fn default() -> Self {
        Self::String(Vec::new())
    }
}

impl Value {
    pub fn view(&self) -> ValueRef<'_> {
        match self {
            Self::String(bytes) => ValueRef::String(bytes),
            Self::List(list) => ValueRef::List(ListRef::Chunks(list)),
            Self::Set(set) => ValueRef::Set(set.view()),
            Self::ZSet(zset) => ValueRef::ZSet(zset.view()),
            Self::Hash(hash) => ValueRef::Hash(hash.view()),
            Self::Stream(stream) => ValueRef::Stream(stream),
            Self::Opaque(bytes) => ValueRef::Opaque(bytes),
        }
    }

    /// Whether this is a collection that ceases to exist, having lost its last item.
    pub fn is_spent(&self) -> bool {
        match self {
            Self::List(list) => list.len() == 0,
            Self::Set(set) => set.view().is_empty(),
            Self::ZSet(zset) => zset.view().scores.is_empty(),
            Self::Hash(hash) => hash.view().fields.is_empty(),
            Self::String(_) | Self::Stream(_) | Self::Opaque(_) => false,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::String(bytes) | Self::Opaque(bytes) => allocated(bytes.capacity()),
            Self::List(list) => list.memory_bytes(),
            Self::Set(set) => set.memory_bytes(),
            Self::ZSet(zset) => zset.memory_bytes(),
            Self::Hash(hash) => hash.memory_bytes(),
            Self::Stream(stream) => stream.memory_bytes(),
        }
    }

    /// The value as plain bytes, if it has such a form. With its [`Type`] they tell all of it.
    pub fn flat(&self) -> Option<&[u8]> {
        match self {
            Self::String(bytes) => Some(bytes),
            Self::List(list) => list.packed(),
            Self::Set(set) => set.packed(),
            Self::ZSet(zset) => zset.packed(),
            Self::Hash(hash) => hash.packed(),
            Self::Stream(_) | Self::Opaque(_) => None,
        }
    }

    /// Undoes [`Value::flat`], for a short value whose type is `tag` as a number.
    pub fn from_flat(tag: u8, flat: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(MAX_RECORD_BYTES);
        bytes.extend_from_slice(flat);
        match ValueRef::from_flat(tag, flat) {
            ValueRef::List(_) => Self::List(Box::new(List::from_packed(bytes))),
            ValueRef::Set(_) => Self::Set(Map::Packed(bytes)),
            ValueRef::ZSet(_) => Self::ZSet(ZSet::from_packed(bytes)),
            ValueRef::Hash(_) => Self::Hash(Hash::from_packed(bytes)),
            _ => Self::String(bytes),
        }
    }
}

impl<'a> ValueRef<'a> {
    /// Reads the result of [`Value::flat`] in place.
    #[inline]
    pub fn from_flat(tag: u8, flat: &'a [u8]) -> Self {
        let map = MapRef::Packed(flat);
        match tag {
            _ if tag == Type::List as u8 => Self::List(ListRef::Packed(flat)),
            _ if tag == Type::Set as u8 => Self::Set(map),
            _ if tag == Type::ZSet as u8 => Self::ZSet(map.into()),
            _ if tag == Type::Hash as u8 => Self::Hash(map.into()),
            _ => Self::String(flat),
        }
    }

    pub fn kind(self) -> Type {
        match self {
            Self::String(_) => Type::String,
            Self::List(_) => Type::List,
            Self::Set(_) => Type::Set,
            Self::ZSet(_) => Type::ZSet,
            Self::Hash(_) => Type::Hash,
            Self::Stream(_) => Type::Stream,
            Self::Opaque(_) => Type::Opaque,
        }
    }
}

/// The content of one variant of [`Value`].
pub trait Content: Default {
    fn into_value(self) -> Value;
    fn within(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! contents {
    ($($variant:ident($content:ty)),+) => {$(
        impl Content for $content {
            fn into_value(self) -> Value {
                Value::$variant(self.into())
            }

            fn within(value: &mut Value) -> Option<&mut Self> {
                match value {
                    Value::$variant(content) => Some(content),
                    _ => None,
                }
            }
        }
    )+};
}

contents!(
    String(Vec<u8>),
    List(List),
    Set(Map),
    ZSet(ZSet),
    Hash(Hash)
);
