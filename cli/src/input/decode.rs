//! Turns text into UTF-8.
//!
//! A byte-order mark, or else `--encoding`, names the encoding. Without either, the first bytes that
//! are not ASCII decide. Of the legacy code pages only the Western one is taken unasked, since a few
//! bytes can pass for several of the others. What cannot be decoded comes out as invalid UTF-8, so
//! that its row is the one refused.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::Reading;
use super::notes::note;
use super::options::Flag;
use super::source::Peek;

const EVIDENCE_BYTES: usize = 128 << 10;

fn is_plain(byte: u8) -> bool {
    byte >= b' ' || b"\t\n\r\x0C\x1A\x1B".contains(&byte)
}

/// UTF-16 with no mark, which starts with ASCII in every format that we read.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let pairs = head.get(..12)?.as_chunks::<2>().0;
    let is_ascii_at = |at: usize| {
        pairs
            .iter()
            .all(|pair| pair[at].is_ascii() && is_plain(pair[at]) && pair[1 - at] == 0)
    };
    [UTF_16LE, UTF_16BE]
        .into_iter()
        .zip(0..)
        .find_map(|(encoding, at)| is_ascii_at(at).then_some(encoding))
}

/// More is asked of a file whose name says that it is binary.
pub(super) fn is_text(head: &[u8], is_named_binary: bool) -> bool {
    let is_plain = head.iter().copied().all(is_plain);
    match is_named_binary {
        true => is_plain && !head.is_empty() && head.is_ascii(),
        false => is_plain || Encoding::for_bom(head).is_some() || unmarked_utf16(head).is_some(),
    }
}

enum State {
    AsciiSoFar,
    Utf8,
    Other(Box<Decoder>),
    Ended,
}

pub(super) struct Decoded {
    name: String,
    bytes: Peek,
    state: State,
}

impl Decoded {
    pub fn new(name: &str, mut bytes: Peek, reading: &Reading) -> io::Result<Self> {
        let head = bytes.peek(12)?;
        let (marked, mark_bytes) = Encoding::for_bom(head).unzip();
        let is_wide = |encoding| [UTF_16LE, UTF_16BE].map(Some).contains(&encoding);
        let asked = reading.encoding;
        if marked.is_none() || marked == asked || is_wide(marked) && is_wide(asked) {
            reading.obey(Flag::Encoding);
        }
        let state = match marked.or(asked).or_else(|| unmarked_utf16(head)) {
            None => State::AsciiSoFar,
            Some(encoding) if encoding == UTF_8 => State::Utf8,
            Some(encoding) => State::Other(encoding.new_decoder_without_bom_handling().into()),
        };
        bytes.consume(mark_bytes.unwrap_or(0));
        Ok(Self {
            name: name.to_owned(),
            bytes,
            state,
        })
    }

    fn decide(&mut self) -> io::Result<State> {
        let evidence = self.bytes.peek(EVIDENCE_BYTES)?;
        let (mut valid, mut invalid) = (0, 0);
        for chunk in evidence.utf8_chunks() {
            valid += chunk
                .valid()
                .chars()
                .filter(|letter| !letter.is_ascii())
                .count();
            invalid += usize::from(!chunk.invalid().is_empty());
        }
        let is_western = || {
            let mut detector = chardetng::EncodingDetector::new();
            detector.feed(evidence, false);
            detector.guess(None, false) == WINDOWS_1252
        };
        if valid > 0 || invalid == 0 || !is_western() {
            return Ok(State::Utf8);
        }
        note(
            &self.name,
            "it is not UTF-8, and is read as windows-1252. If it is not that, pass --encoding.",
        );
        Ok(State::Other(
            WINDOWS_1252.new_decoder_without_bom_handling().into(),
        ))
    }
}

impl Read for Decoded {
    /// `into` must have room for a few characters.
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            let (bytes, room) = (self.bytes.fill_buf()?, into.len() - 1);
            match &mut self.state {
                State::Ended => return Ok(0),
                State::AsciiSoFar if !bytes.is_ascii() => self.state = self.decide()?,
                State::AsciiSoFar | State::Utf8 => return self.bytes.read(into),
                State::Other(decoder) => {
                    let is_last = bytes.is_empty();
                    let (result, read, mut written) = decoder.decode_to_utf8_without_replacement(
                        bytes,
                        &mut into[..room],
                        is_last,
                    );
                    self.bytes.consume(read);
                    if let DecoderResult::Malformed(..) = result {
                        (into[written], written) = (0xFF, written + 1);
                    }
                    if is_last {
                        self.state = State::Ended;
                    }
                    if written > 0 {
                        return Ok(written);
                    }
                }
            }
        }
    }
}
