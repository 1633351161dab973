//! Finds out how a script reaches the server: follows Lua 5.1's grammar and scopes, builds no tree.

mod expression;
mod statement;

use std::ops::Range;

use super::lexer::{self, Kind, Token};

/// The start of every name that the wrapper shows to the body.
const RESERVED_PREFIX: &[u8] = b"__aofm_";
/// Globals that lead to the real `redis` table, or run code that is not in the source.
const BACK_DOORS: [&[u8]; 7] = [
    b"_G",
    b"debug",
    b"getfenv",
    b"load",
    b"loadstring",
    b"newproxy",
    b"setfenv",
];
/// Lua allows 200 levels, and the wrapper adds some.
const MAX_DEPTH: usize = 180;
/// Lua's limits for one function.
pub const MAX_LOCALS: usize = 200;
pub const MAX_UPVALUES: usize = 60;

/// A call of `redis.call` or `redis.pcall`, perhaps under another name.
#[derive(Debug)]
pub struct Site<'a> {
    /// Where the function's name starts.
    pub start: usize,
    pub args: Arguments,
    /// The command, if it is a literal.
    pub command: Option<&'a [u8]>,
    pub is_pcall: bool,
    /// Evaluating the arguments runs no code and makes no table, metamethods aside.
    pub is_pure: bool,
}

/// What is between the parentheses of a call.
#[derive(Debug, Clone, PartialEq)]
pub struct Arguments {
    pub place: Range<usize>,
    pub count: usize,
}

#[derive(Debug, Default)]
pub struct Uses<'a> {
    /// Inner calls come before the calls they are arguments of.
    pub sites: Vec<Site<'a>>,
    /// Of each `return f(...)`, inner ones first.
    pub tail_calls: Vec<Arguments>,
    /// `call` or `pcall` goes where the source does not show, so `sites` is not all.
    pub is_indirect: bool,
    /// So does the `redis` table itself.
    pub passes_table: bool,
    /// The top level uses `...`.
    pub has_varargs: bool,
    pub has_global_arg: bool,
    pub has_metatables: bool,
    pub top_level_locals: usize,
    pub most_upvalues: usize,
}

/// `None` for a syntax error, and for a script that could get past a wrapper or tell it is there.
pub fn parse(source: &[u8]) -> Option<Uses<'_>> {
    let mut parser = Parser {
        source,
        token: lexer::token(source, 0)?,
        locals: Vec::new(),
        functions: vec![Function::default()],
        depth: 0,
        impurities: 0,
        uses: Uses::default(),
    };
    parser.block()?;
    (parser.token.kind == Kind::End).then_some(parser.uses)
}

/// What is known of an expression.
#[derive(Clone, PartialEq)]
enum Value<'a> {
    /// The `redis` table.
    Api,
    Call {
        is_pcall: bool,
    },
    /// Any other field of the `redis` table.
    ApiField,
    Literal(&'a [u8]),
    /// What a function gave, with its arguments if they are in parentheses.
    Result(Option<Arguments>),
    Other,
}

#[derive(Default)]
struct Function {
    /// The index of its first entry in `Parser::locals`.
    base: usize,
    upvalues: Vec<usize>,
}

struct Parser<'a> {
    source: &'a [u8],
    token: Token<'a>,
    /// Those in scope, innermost last.
    locals: Vec<(&'a [u8], Value<'a>)>,
    functions: Vec<Function>,
    depth: usize,
    /// Counts calls, functions, tables and `...`.
    impurities: usize,
    uses: Uses<'a>,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Option<Token<'a>> {
        lexer::token(self.source, self.token.at + self.token.text.len())
    }

    fn advance(&mut self) -> Option<Token<'a>> {
        let next = self.peek()?;
        Some(std::mem::replace(&mut self.token, next))
    }

    fn is_at(&self, choices: &[&str]) -> bool {
        choices.iter().any(|fixed| self.token.is(fixed))
    }

    fn accept(&mut self, fixed: &str) -> bool {
        self.token.is(fixed) && self.advance().is_some()
    }

    fn expect(&mut self, fixed: &str) -> Option<()> {
        self.accept(fixed).then_some(())
    }

    fn name(&mut self) -> Option<&'a [u8]> {
        let Token { kind, text, .. } = self.advance()?;
        (kind == Kind::Name && !text.starts_with(RESERVED_PREFIX)).then_some(text)
    }

    fn names(&mut self) -> Option<Vec<&'a [u8]>> {
        let mut names = vec![self.name()?];
        while self.accept(",") && names.len() <= MAX_LOCALS {
            names.push(self.name()?);
        }
        Some(names)
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if self.depth == MAX_DEPTH {
            return None;
        }
        let scope = self.locals.len();
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        self.locals.truncate(scope);
        parsed
    }

    fn declare(&mut self, name: &'a [u8], value: Value<'a>) -> Option<()> {
        self.locals.push((name, value));
        let count = self.locals.len() - self.functions.last()?.base;
        if self.functions.len() == 1 {
            self.uses.top_level_locals = self.uses.top_level_locals.max(count);
        }
        (count <= MAX_LOCALS).then_some(())
    }

    fn variable(&mut self) -> Option<Value<'a>> {
        let name = self.name()?;
        let Some(index) = self.locals.iter().rposition(|local| local.0 == name) else {
            self.uses.has_global_arg |= name == b"arg";
            self.uses.has_metatables |= name == b"setmetatable";
            return match name {
                b"redis" | b"server" => Some(Value::Api),
                _ => (!BACK_DOORS.contains(&name)).then_some(Value::Other),
            };
        };
        for function in &mut self.functions {
            if index < function.base && !function.upvalues.contains(&index) {
                function.upvalues.push(index);
                self.uses.most_upvalues = self.uses.most_upvalues.max(function.upvalues.len());
            }
        }
        (self.uses.most_upvalues <= MAX_UPVALUES).then(|| self.locals[index].1.clone())
    }

    /// The value goes somewhere that is not followed.
    fn lose(&mut self, value: &Value) {
        self.uses.is_indirect |= matches!(value, Value::Api | Value::Call { .. });
        self.uses.passes_table |= *value == Value::Api;
    }

    /// The server refuses changes to its table and its globals, and a stand-in would not.
    fn assign(&mut self, target: &Value, name: Token) -> Option<()> {
        let is_local = self.locals.iter().any(|local| local.0 == name.text);
        let is_name_alone = self.source[name.at + name.text.len()..self.token.at]
            .iter()
            .all(u8::is_ascii_whitespace);
        match target {
            Value::Api | Value::Call { .. } if is_local && is_name_alone => self.lose(target),
            Value::Api | Value::Call { .. } | Value::ApiField => return None,
            _ => {}
        }
        Some(())
    }
}
