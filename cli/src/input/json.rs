//! Text with one JSON value a line.

use anyhow::{Context, Result, anyhow, ensure};
use chainleaf_docstore::DEPTH_MAX;
use serde::Deserialize;
use serde_json::Value;

use super::Lines;

impl Lines {
    /// The value on the next line that is not blank.
    pub fn next_json(&mut self) -> Result<Option<Value>> {
        self.next()?
            .map(|line| parse(line.as_bytes()))
            .transpose()
            .with_context(|| self.place())
    }

    /// The one value that a small file holds, on any number of lines.
    pub fn whole_json(mut self) -> Result<Value> {
        const BYTES_MAX: usize = 1 << 20;
        let (mut text, name) = (String::new(), self.name().to_owned());
        let mut lines = 0;
        while let Some(line) = self.next()?.map(str::to_owned) {
            text.extend(std::iter::repeat_n(
                '\n',
                (self.number() - lines.max(1)) as usize,
            ));
            text.push_str(&line);
            lines = self.number();
            ensure!(text.len() <= BYTES_MAX, "{name} is longer than 1 MiB");
        }
        serde_json::from_str(&text).with_context(|| format!("{name} is not JSON"))
    }
}

fn parse(line: &[u8]) -> Result<Value> {
    // The library's own limit is one level short of ours.
    ensure!(
        depth(line) <= DEPTH_MAX,
        "the value is nested more than {DEPTH_MAX} levels deep"
    );
    let mut parser = serde_json::Deserializer::from_slice(line.trim_ascii_end());
    parser.disable_recursion_limit();
    Value::deserialize(&mut parser)
        .and_then(|value| parser.end().map(|()| value))
        .map_err(|error| {
            let (text, column) = (error.to_string(), error.column());
            let cause = text.split(" at line ").next().unwrap_or_default();
            let around = &line[column.saturating_sub(2).min(line.len())..];
            match [&b"NaN"[..], b"Inf"]
                .iter()
                .any(|word| around.windows(3).take(3).any(|found| found == *word))
            {
                true => {
                    anyhow!("NaN or infinity at column {column}, where a finite number must be")
                }
                false if error.is_eof() => {
                    anyhow!("the line is cut short; JSON Lines has one whole value on each")
                }
                false => anyhow!("not JSON: {cause} at column {column}"),
            }
        })
}

fn depth(json: &[u8]) -> usize {
    let (mut depth, mut deepest, mut in_string, mut bytes) = (0_usize, 0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}
