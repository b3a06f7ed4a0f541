//! Finds where the values of JSON text begin and end, without parsing them or holding more than one.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use crate::input::lines::{JSON_ROW_BYTES_MAX, check_length};
use crate::input::source::Peek;

/// Follows JSON's brackets and strings, a byte at a time.
#[derive(Default)]
pub(super) struct Nesting {
    pub depth: usize,
    pub in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    #[inline]
    pub fn take(&mut self, byte: u8) {
        match byte {
            _ if std::mem::take(&mut self.is_escaped) => {}
            b'\\' => self.is_escaped = self.in_string,
            b'"' => self.in_string = !self.in_string,
            b'[' | b'{' if !self.in_string => self.depth += 1,
            b']' | b'}' if !self.in_string => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }
}

pub(super) struct Scanner {
    text: Peek,
    /// How many bytes and line endings have been passed.
    pub offset: u64,
    endings: u64,
    last_byte: u8,
    /// The text of the last value that was read.
    value: Vec<u8>,
}

/// An array or an object that a scanner has entered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Container {
    closing: u8,
    is_at_start: bool,
    is_closed: bool,
}

impl Container {
    pub fn is_object(self) -> bool {
        self.closing == b'}'
    }
}

impl Scanner {
    pub fn new(text: Peek) -> Self {
        Self {
            text,
            offset: 0,
            endings: 0,
            last_byte: 0,
            value: Vec::new(),
        }
    }

    pub fn line(&self) -> u64 {
        self.endings + 1
    }

    /// Passes bytes for as long as `wanted` says, and adds them to `value` if `keep` is set. Returns the next.
    fn pass_while(&mut self, keep: bool, mut wanted: impl FnMut(u8) -> bool) -> Result<Option<u8>> {
        loop {
            let buffer = self.text.fill_buf()?;
            let (taken, rest) =
                buffer.split_at(buffer.iter().take_while(|&&byte| wanted(byte)).count());
            for at in memchr::memchr2_iter(b'\r', b'\n', taken) {
                let before = at
                    .checked_sub(1)
                    .map_or(self.last_byte, |before| taken[before]);
                self.endings += u64::from(taken[at] == b'\r' || before != b'\r');
            }
            self.last_byte = taken.last().copied().unwrap_or(self.last_byte);
            if keep {
                self.value.extend_from_slice(taken);
                check_length(self.value.len(), JSON_ROW_BYTES_MAX)?;
            }
            let (length, next) = (taken.len(), rest.first().copied());
            self.text.consume(length);
            self.offset += length as u64;
            if next.is_some() || length == 0 {
                return Ok(next);
            }
        }
    }

    fn pass_one(&mut self) {
        self.text.consume(1);
        (self.offset, self.last_byte) = (self.offset + 1, 0);
    }

    /// Passes white space, and returns the byte after it.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        self.pass_while(false, |byte| byte.is_ascii_whitespace() || byte == 0x1A)
    }

    fn pass_value(&mut self, keep: bool) -> Result<()> {
        self.peek()?;
        let (mut nesting, mut is_begun, mut is_closed) = (Nesting::default(), false, false);
        self.pass_while(keep, |byte| {
            let is_outside = nesting.depth == 0 && !nesting.in_string;
            if is_closed || (is_outside && is_begun && b",]}\n".contains(&byte)) {
                return false;
            }
            nesting.take(byte);
            (is_begun, is_closed) = (
                true,
                nesting.depth == 0 && !nesting.in_string && b"]}\"".contains(&byte),
            );
            true
        })?;
        ensure!(
            nesting.depth == 0 && !nesting.in_string,
            "the file is cut short, or a bracket or a quote is never closed"
        );
        Ok(())
    }

    /// The text of the next value.
    pub fn value(&mut self) -> Result<&[u8]> {
        self.value.clear();
        self.pass_value(true)?;
        Ok(&self.value)
    }

    pub fn skip_value(&mut self) -> Result<()> {
        self.pass_value(false)
    }

    /// Enters the next value, if it is an array or an object.
    pub fn enter(&mut self) -> Result<Option<Container>> {
        let closing = match self.peek()? {
            Some(b'[') => b']',
            Some(b'{') => b'}',
            _ => return Ok(None),
        };
        self.pass_one();
        Ok(Some(Container {
            closing,
            is_at_start: true,
            is_closed: false,
        }))
    }

    /// Moves to the next value in `container`, and returns its name, which is empty in an array.
    pub fn next_in(&mut self, container: &mut Container) -> Result<Option<String>> {
        if container.is_closed {
            return Ok(None);
        }
        let is_at_start = std::mem::take(&mut container.is_at_start);
        let has_comma = !is_at_start && self.peek()? == Some(b',');
        if has_comma {
            self.pass_one();
        }
        match self.peek()? {
            None => bail!("the file is cut short: its array is never closed"),
            Some(byte) if byte == container.closing => {
                self.pass_one();
                container.is_closed = true;
                return Ok(None);
            }
            Some(_) => ensure!(
                is_at_start || has_comma,
                "a comma is missing between two rows"
            ),
        }
        if !container.is_object() {
            return Ok(Some(String::new()));
        }
        let name =
            serde_json::from_slice(self.value()?).context("a name is not a string of JSON")?;
        ensure!(
            self.peek()? == Some(b':'),
            "a colon is missing after a name"
        );
        self.pass_one();
        Ok(Some(name))
    }

    /// Moves into the next value, to what is at these steps within it. Says whether there is anything.
    pub fn descend(&mut self, steps: &[String]) -> Result<bool> {
        for step in steps {
            let Some(mut container) = self.enter()? else {
                return Ok(false);
            };
            for position in 0_u64.. {
                match self.next_in(&mut container)? {
                    None => return Ok(false),
                    Some(name)
                        if name == *step
                            || !container.is_object() && step.parse() == Ok(position) =>
                    {
                        break;
                    }
                    Some(_) => self.skip_value()?,
                }
            }
        }
        Ok(true)
    }
}
