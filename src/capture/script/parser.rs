//! Finds out how a script reaches the server: follows Lua 5.1's grammar and scopes, builds no tree.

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
    /// What is between the parentheses.
    pub args: Range<usize>,
    /// The command, if it is a literal.
    pub command: Option<&'a [u8]>,
    pub is_pcall: bool,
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
    uses: Uses<'a>,
}

// Tokens and scopes.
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

// Statements.
impl<'a> Parser<'a> {
    fn block(&mut self) -> Option<()> {
        self.nested(Self::statements)
    }

    fn is_at_block_end(&self) -> bool {
        self.token.kind == Kind::End || self.is_at(&["end", "else", "elseif", "until"])
    }

    fn statements(&mut self) -> Option<()> {
        while !self.is_at_block_end() {
            self.statement()?;
            self.accept(";");
        }
        Some(())
    }

    fn statement(&mut self) -> Option<()> {
        if self.token.kind == Kind::Name || self.token.is("(") {
            return self.call_or_assignment();
        }
        match self.advance()?.text {
            b"local" => self.local(),
            b"function" => self.named_function(),
            b"if" => self.conditional(),
            b"for" => self.nested(Self::for_loop),
            b"return" => self.return_values(),
            b"break" => Some(()),
            b"do" => self.block().and_then(|()| self.expect("end")),
            b"while" => {
                self.operand()?;
                self.expect("do")?;
                self.block()?;
                self.expect("end")
            }
            b"repeat" => self.nested(|parser| {
                parser.statements()?;
                parser.expect("until")?;
                parser.operand()
            }),
            _ => None,
        }
    }

    fn call_or_assignment(&mut self) -> Option<()> {
        loop {
            let first = self.token;
            let target = self.suffixed()?;
            if matches!(target, Value::Result(..)) {
                return Some(());
            }
            self.assign(&target, first)?;
            if !self.accept(",") {
                self.expect("=")?;
                return self.operands().map(drop);
            }
        }
    }

    fn local(&mut self) -> Option<()> {
        if self.accept("function") {
            let name = self.name()?;
            self.declare(name, Value::Other)?;
            return self.function(false);
        }
        let names = self.names()?;
        let mut values = Vec::new();
        let mut has_more = self.accept("=");
        while has_more {
            let value = self.expression()?;
            if values.len() < names.len() {
                values.push(value);
            }
            has_more = self.accept(",");
        }
        let mut values = values.into_iter();
        names.into_iter().try_for_each(|name| {
            let alias = |value: &Value| matches!(value, Value::Api | Value::Call { .. });
            self.declare(name, values.next().filter(alias).unwrap_or(Value::Other))
        })
    }

    fn named_function(&mut self) -> Option<()> {
        let first = self.token;
        let target = self.variable()?;
        while self.accept(".") {
            self.name()?;
        }
        let is_method = self.accept(":");
        if is_method {
            self.name()?;
        }
        self.assign(&target, first)?;
        self.function(is_method)
    }

    fn function(&mut self, is_method: bool) -> Option<()> {
        let base = self.locals.len();
        let upvalues = Vec::new();
        self.functions.push(Function { base, upvalues });
        if is_method {
            self.declare(b"self", Value::Other)?;
        }
        self.expect("(")?;
        while !self.accept(")") {
            // Lua 5.1 gives a function with `...` a local named `arg`.
            let name = if self.accept("...") {
                b"arg"
            } else {
                self.name()?
            };
            self.declare(name, Value::Other)?;
            self.accept(",");
        }
        self.block()?;
        self.functions.pop();
        self.locals.truncate(base);
        self.expect("end")
    }

    fn conditional(&mut self) -> Option<()> {
        loop {
            self.operand()?;
            self.expect("then")?;
            self.block()?;
            if !self.accept("elseif") {
                break;
            }
        }
        if self.accept("else") {
            self.block()?;
        }
        self.expect("end")
    }

    fn for_loop(&mut self) -> Option<()> {
        let names = self.names()?;
        (self.accept("=") || self.accept("in")).then_some(())?;
        self.operands()?;
        // A loop keeps its state in three locals without names.
        for name in [&b""[..]; 3].into_iter().chain(names) {
            self.declare(name, Value::Other)?;
        }
        self.expect("do")?;
        self.block()?;
        self.expect("end")
    }

    fn return_values(&mut self) -> Option<()> {
        if self.is_at_block_end() || self.token.is(";") {
            return Some(());
        }
        if let (Value::Result(arguments), 1) = self.operands()? {
            self.uses.tail_calls.extend(arguments);
        }
        Some(())
    }
}

// Expressions. Precedence makes no difference to what is looked for.
impl<'a> Parser<'a> {
    fn operand(&mut self) -> Option<()> {
        self.expression().map(|value| self.lose(&value))
    }

    /// The first of a list of values, and how many there are.
    fn operands(&mut self) -> Option<(Value<'a>, usize)> {
        let (first, mut count) = (self.expression()?, 1);
        self.lose(&first);
        while self.accept(",") {
            self.operand()?;
            count += 1;
        }
        Some((first, count))
    }

    fn expression(&mut self) -> Option<Value<'a>> {
        const BINARY: [&str; 15] = [
            "..", "==", "~=", "and", "or", "+", "-", "*", "/", "%", "^", "<", "<=", ">", ">=",
        ];
        let mut has_operator = false;
        loop {
            while self.accept("not") || self.accept("-") || self.accept("#") {
                has_operator = true;
            }
            let value = self.nested(Self::simple)?;
            let is_last = !self.is_at(&BINARY);
            if is_last && !has_operator {
                return Some(value);
            }
            self.lose(&value);
            if is_last {
                return Some(Value::Other);
            }
            self.advance()?;
            has_operator = true;
        }
    }

    fn simple(&mut self) -> Option<Value<'a>> {
        if self.token.kind == Kind::Name || self.token.is("(") {
            return self.suffixed();
        }
        let token = self.advance()?;
        match (token.kind, token.text) {
            (Kind::String, _) => {
                return Some(token.plain_string().map_or(Value::Other, Value::Literal));
            }
            (Kind::Number, _) | (_, b"nil" | b"true" | b"false") => {}
            (_, b"...") => self.uses.has_varargs |= self.functions.len() == 1,
            (_, b"function") => self.function(false)?,
            (_, b"{") => self.table()?,
            _ => return None,
        }
        Some(Value::Other)
    }

    fn table(&mut self) -> Option<()> {
        while !self.accept("}") {
            if self.accept("[") {
                self.operand()?;
                self.expect("]")?;
                self.expect("=")?;
            } else if self.token.kind == Kind::Name && self.peek()?.is("=") {
                self.advance()?;
                self.advance()?;
            }
            self.operand()?;
            (self.accept(",") || self.accept(";") || self.token.is("}")).then_some(())?;
        }
        Some(())
    }

    /// A name or parentheses, with the fields and calls that follow.
    fn suffixed(&mut self) -> Option<Value<'a>> {
        let start = self.token.at;
        let mut value = if self.accept("(") {
            self.operand()?;
            self.expect(")")?;
            Value::Other
        } else {
            self.variable()?
        };
        loop {
            value = if self.accept(".") {
                let key = Value::Literal(self.name()?);
                self.field(&value, &key)
            } else if self.accept("[") {
                let key = self.expression()?;
                self.expect("]")?;
                self.field(&value, &key)
            } else if self.accept(":") {
                self.lose(&value);
                self.name()?;
                self.call(&Value::Other, start)?
            } else if self.is_at(&["(", "{"]) || self.token.kind == Kind::String {
                self.call(&value, start)?
            } else {
                return Some(value);
            };
        }
    }

    fn field(&mut self, table: &Value, key: &Value) -> Value<'a> {
        self.lose(key);
        match (table, key) {
            (Value::Api, Value::Literal(b"call")) => Value::Call { is_pcall: false },
            (Value::Api, Value::Literal(b"pcall")) => Value::Call { is_pcall: true },
            (Value::Api, key) => {
                self.uses.is_indirect |= !matches!(key, Value::Literal(_));
                Value::ApiField
            }
            _ => Value::Other,
        }
    }

    fn call(&mut self, function: &Value, start: usize) -> Option<Value<'a>> {
        let open = self.token.at + 1;
        if !self.accept("(") {
            let is_argument = self.token.is("{") || self.token.kind == Kind::String;
            is_argument.then_some(())?;
            self.lose(function);
            self.simple()?;
            return Some(Value::Result(None));
        }
        let (first, count) = if self.token.is(")") {
            (Value::Other, 0)
        } else {
            self.operands()?
        };
        let args = open..self.token.at;
        self.expect(")")?;
        if let (&Value::Call { is_pcall }, 1..) = (function, count) {
            let command = match first {
                Value::Literal(command) => Some(command),
                _ => None,
            };
            self.uses.sites.push(Site {
                start,
                args: args.clone(),
                command,
                is_pcall,
            });
        }
        Some(Value::Result(Some(Arguments { place: args, count })))
    }
}
