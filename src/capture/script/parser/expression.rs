//! Expressions. Precedence makes no difference to what is looked for.

use super::{Arguments, Kind, Parser, Site, Value};

impl<'a> Parser<'a> {
    pub(super) fn operand(&mut self) -> Option<()> {
        self.expression().map(|value| self.lose(&value))
    }

    /// The first of a list of values, and how many there are.
    pub(super) fn operands(&mut self) -> Option<(Value<'a>, usize)> {
        let (first, mut count) = (self.expression()?, 1);
        self.lose(&first);
        while self.accept(",") {
            self.operand()?;
            count += 1;
        }
        Some((first, count))
    }

    pub(super) fn expression(&mut self) -> Option<Value<'a>> {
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
        self.impurities += usize::from(token.is("...") || token.is("function") || token.is("{"));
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
    pub(super) fn suffixed(&mut self) -> Option<Value<'a>> {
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
        self.impurities += 1;
        let (open, impurities) = (self.token.at + 1, self.impurities);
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
        let place = open..self.token.at;
        let args = Arguments { place, count };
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
                is_pure: self.impurities == impurities,
            });
        }
        Some(Value::Result(Some(args)))
    }
}
