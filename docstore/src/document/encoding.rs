//! The bytes of a stored document: its version, its ordinal minus its number, its id, and its body.
//!
//! A value is a tag followed by the data in the table. Versions, whole numbers and lengths are
//! LEB128.
//!
//! | Tag | Value | Then |
//! |---|---|---|
//! | 0, 1, 2 | `null`, `false`, `true` | |
//! | 3, 4 | a whole number `n`, or `-1 - n` | `n` |
//! | 5 | any other number | a little-endian `f64` |
//! | 6 | a string | its length, and its UTF-8 |
//! | 7 | an array | its length, and its values |
//! | 8 | an object | its length, and for each property its name (as after tag 6) and its value |

use chainleaf_lss::codec::Decoder;
use serde_json::{Map, Number, Value};

use crate::InvalidDocument;
use crate::leb128::{self, take as number};

/// The most bytes that a stored document can take, not counting its indexed vectors.
pub const DOCUMENT_BYTES_MAX: usize = 16 << 20;
/// The most levels of objects and arrays in a document, itself included.
pub const DEPTH_MAX: usize = 128;
/// The most bytes in an id.
pub const ID_BYTES_MAX: usize = 1023;

/// The version of a collection's description and map, and of everything in its own keyspaces.
pub(crate) const FORMAT_VERSION: u32 = 1;

const HEADER_BYTES_MAX: usize = 20;

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const POSITIVE: u8 = 3;
const NEGATIVE: u8 = 4;
const FLOAT: u8 = 5;
const STRING: u8 = 6;
const ARRAY: u8 = 7;
const OBJECT: u8 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub version: u64,
    /// The document's ordinal minus its number.
    pub ordinal_offset: u64,
}

impl Header {
    /// The record that has this header and `payload`.
    pub fn record(self, payload: &[u8]) -> Vec<u8> {
        let mut encoder = Encoder {
            out: Vec::with_capacity(HEADER_BYTES_MAX + payload.len()),
            bytes_max: usize::MAX,
        };
        encoder.number(self.version);
        encoder.number(self.ordinal_offset);
        encoder.out.extend_from_slice(payload);
        encoder.out
    }
}

/// The payload of a record: all that follows its header. It does not depend on where or when the
/// document is written.
pub(crate) fn encode(id: &str, body: &Value) -> Result<Vec<u8>, InvalidDocument> {
    if !body.is_object() {
        return Err(InvalidDocument::NotAnObject);
    }
    if !(1..=ID_BYTES_MAX).contains(&id.len()) {
        return Err(InvalidDocument::IdLength);
    }
    Encoder::run(id, body, DOCUMENT_BYTES_MAX)
}

/// [`encode`] with no limit on size. A stored document can exceed the limit once it has its vectors back.
pub(crate) fn encode_any_size(id: &str, body: &Value) -> Result<Vec<u8>, InvalidDocument> {
    Encoder::run(id, body, usize::MAX)
}

/// Encodes a row of a query. The parser bounds how much deeper than a document it can be.
pub(crate) fn encode_row(row: &Value) -> Vec<u8> {
    let mut encoder = Encoder {
        out: Vec::new(),
        bytes_max: usize::MAX,
    };
    let _it_has_no_limit_to_exceed = encoder.value(row, usize::MAX);
    encoder.out
}

/// The inverse of [`encode_row`].
pub(crate) fn decode_row(bytes: &[u8]) -> Option<Value> {
    const ROW_DEPTH_MAX: usize = 4 * DEPTH_MAX;
    value(&mut Decoder::new(bytes), ROW_DEPTH_MAX)
}

struct Encoder {
    out: Vec<u8>,
    bytes_max: usize,
}

impl Encoder {
    fn run(id: &str, body: &Value, bytes_max: usize) -> Result<Vec<u8>, InvalidDocument> {
        let mut encoder = Self {
            out: Vec::with_capacity(256),
            bytes_max,
        };
        encoder.text(id)?;
        encoder.value(body, DEPTH_MAX).map(|()| encoder.out)
    }

    fn number(&mut self, number: u64) {
        leb128::push(&mut self.out, number);
    }

    fn tagged(&mut self, tag: u8, number: u64) {
        self.out.push(tag);
        self.number(number);
    }

    fn check_size(&self, bytes: usize) -> Result<(), InvalidDocument> {
        (self.out.len() + bytes <= self.bytes_max)
            .then_some(())
            .ok_or(InvalidDocument::TooLarge)
    }

    fn text(&mut self, text: &str) -> Result<(), InvalidDocument> {
        self.number(text.len() as u64);
        self.check_size(text.len())
            .map(|()| self.out.extend_from_slice(text.as_bytes()))
    }

    fn value(&mut self, value: &Value, levels_left: usize) -> Result<(), InvalidDocument> {
        let deeper = || levels_left.checked_sub(1).ok_or(InvalidDocument::TooDeep);
        match value {
            Value::Null => self.out.push(NULL),
            Value::Bool(truth) => self.out.push(if *truth { TRUE } else { FALSE }),
            Value::Number(number) => match (number.as_u64(), number.as_i64()) {
                (Some(whole), _) => self.tagged(POSITIVE, whole),
                (_, Some(whole)) => self.tagged(NEGATIVE, !whole as u64),
                _ => {
                    self.out.push(FLOAT);
                    self.out
                        .extend(number.as_f64().unwrap_or_default().to_le_bytes());
                }
            },
            Value::String(text) => {
                self.out.push(STRING);
                self.text(text)?;
            }
            Value::Array(items) => {
                self.tagged(ARRAY, items.len() as u64);
                let levels_left = deeper()?;
                items
                    .iter()
                    .try_for_each(|item| self.value(item, levels_left))?;
            }
            Value::Object(properties) => {
                self.tagged(OBJECT, properties.len() as u64);
                let levels_left = deeper()?;
                for (name, value) in properties {
                    self.text(name)?;
                    self.value(value, levels_left)?;
                }
            }
        }
        self.check_size(0)
    }
}

/// A stored document whose body has not been decoded.
pub(crate) struct Record<'a> {
    pub header: Header,
    pub id: &'a str,
    pub bytes: usize,
    body: Decoder<'a>,
}

impl<'a> Record<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut body = Decoder::new(bytes);
        Some(Self {
            header: Header {
                version: number(&mut body)?,
                ordinal_offset: number(&mut body)?,
            },
            id: text(&mut body)?,
            bytes: bytes.len(),
            body,
        })
    }

    pub fn body(&self) -> Option<Value> {
        let fields = &mut self.body.clone();
        value(fields, DEPTH_MAX).filter(|body| body.is_object() && fields.is_empty())
    }
}

fn text<'a>(fields: &mut Decoder<'a>) -> Option<&'a str> {
    let length = number(fields)?.try_into().ok()?;
    str::from_utf8(fields.bytes(length)?).ok()
}

fn value(fields: &mut Decoder<'_>, levels_left: usize) -> Option<Value> {
    Some(match fields.u8()? {
        NULL => Value::Null,
        FALSE => false.into(),
        TRUE => true.into(),
        POSITIVE => number(fields)?.into(),
        NEGATIVE => (!i64::try_from(number(fields)?).ok()?).into(),
        FLOAT => Number::from_f64(f64::from_bits(fields.u64()?))?.into(),
        STRING => text(fields)?.into(),
        ARRAY => {
            let levels_left = levels_left.checked_sub(1)?;
            (0..number(fields)?)
                .map(|_| value(fields, levels_left))
                .collect::<Option<Vec<_>>>()?
                .into()
        }
        OBJECT => {
            let levels_left = levels_left.checked_sub(1)?;
            let count = number(fields)?;
            let property = |_| Some((text(fields)?.to_owned(), value(fields, levels_left)?));
            (0..count)
                .map(property)
                .collect::<Option<Map<_, _>>>()?
                .into()
        }
        _ => return None,
    })
}

/// Decodes any bytes as a record, and requires that one which decodes is the same when encoded again.
#[cfg(fuzzing)]
pub fn fuzz_record(bytes: &[u8]) {
    let decode = |bytes: &[u8]| {
        Record::parse(bytes)
            .and_then(|record| Some((record.header, record.id.to_owned(), record.body()?)))
    };
    if let Some((header, id, body)) = decode(bytes) {
        let again = header.record(&encode_any_size(&id, &body).expect("it was within the limits"));
        assert_eq!(decode(&again), Some((header, id, body)));
    }
}
