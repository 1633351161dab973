//! Statements, and the scopes they open.

use super::{Function, Kind, Parser, Value};

impl Parser<'_> {
    pub(super) fn block(&mut self) -> Option<()> {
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

    pub(super) fn function(&mut self, is_method: bool) -> Option<()> {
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
