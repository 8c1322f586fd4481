//! Taking `jsonb`, `tsvector` and `tsquery` apart. Their text is in the server's encoding.

use std::slice::from_raw_parts;

use pgrx::pg_sys::{self, JsonbIterator, JsonbIteratorToken, JsonbValue, jbvType};

use super::{FromValue, Value};
use crate::backend::check_for_interrupts;
use crate::{MemoryContext, Type};

/// A `JsonbIterator`, which returns the tokens of a `jsonb` in order.
pub struct Json<'a> {
    iterator: *mut JsonbIterator,
    memory: MemoryContext<'a>,
}

/// One token of a `jsonb`. `End` closes an array or an object, or the whole document.
pub enum JsonToken<'a> {
    Null,
    Boolean(bool),
    /// A `numeric`.
    Number(Value<'a>),
    /// A key, or a value that is a string.
    String(&'a [u8]),
    BeginArray,
    BeginObject,
    End,
}

impl<'a> FromValue<'a> for Json<'a> {
    fn from_value(value: Value<'a>) -> Self {
        assert_eq!(value.of_type().oid(), pg_sys::JSONBOID);
        let document = value.detoasted::<pg_sys::Jsonb>();
        // SAFETY: the value is a jsonb.
        let iterator =
            value.memory.run(|| unsafe { pg!(JsonbIteratorInit(&raw mut (*document).root)) });
        Self { iterator, memory: value.memory }
    }
}

impl<'a> Json<'a> {
    /// Checks for interrupts, and returns the next token from `JsonbIteratorNext`. It is not inlined, so that a
    /// recursive caller's stack frames stay small.
    #[inline(never)]
    pub fn next_token(&mut self) -> JsonToken<'a> {
        use JsonbIteratorToken::{WJB_BEGIN_ARRAY, WJB_BEGIN_OBJECT, WJB_ELEM, WJB_KEY, WJB_VALUE};
        check_for_interrupts();
        let mut found = JsonbValue::default();
        // SAFETY: the iterator is live or null. The token and `type_` say which member of the union is set.
        unsafe {
            match self.memory.run(|| pg!(JsonbIteratorNext(&mut self.iterator, &mut found, false)))
            {
                // A document that is a lone scalar is stored as an array of one element.
                WJB_BEGIN_ARRAY if found.val.array.rawScalar => self.next_token(),
                WJB_BEGIN_ARRAY => JsonToken::BeginArray,
                WJB_BEGIN_OBJECT => JsonToken::BeginObject,
                WJB_KEY | WJB_VALUE | WJB_ELEM => match found.type_ {
                    jbvType::jbvString => {
                        let string = found.val.string;
                        JsonToken::String(from_raw_parts(string.val.cast(), string.len as usize))
                    }
                    jbvType::jbvNumeric => {
                        let numeric = Type::of(pg_sys::NUMERICOID);
                        JsonToken::Number(Value::new(
                            found.val.numeric.into(),
                            numeric,
                            self.memory,
                        ))
                    }
                    jbvType::jbvBool => JsonToken::Boolean(found.val.boolean),
                    _ => JsonToken::Null,
                },
                _ => JsonToken::End,
            }
        }
    }
}

/// One entry of a `tsvector`.
pub struct Lexeme<'a> {
    pub text: &'a [u8],
    /// The `WordEntryPos` values, each with its weight in the top two bits.
    pub positions: &'a [u16],
}

/// One node of a `tsquery`.
pub enum QueryItem<'a> {
    Lexeme(&'a [u8]),
    /// `code` is the `QueryOperator`'s `oper`. `distance` is 0 unless that is `OP_PHRASE`.
    Operator {
        code: i8,
        distance: i16,
    },
}

impl<'a> Value<'a> {
    pub fn lexemes(self) -> impl Iterator<Item = Lexeme<'a>> {
        assert_eq!(self.of_type().oid(), pg_sys::TSVECTOROID);
        let vector = self.detoasted::<pg_sys::TSVectorData>();
        // SAFETY: the lexemes follow the entries. A lexeme with `haspos` is followed by the number of its positions
        // and then the positions, all 16 bits wide and aligned.
        unsafe {
            let entries = (*vector).entries.as_slice((*vector).size as usize);
            let strings = entries.as_ptr_range().end.cast::<u8>();
            entries.iter().map(move |entry| {
                let (start, len) = (entry.pos() as usize, entry.len() as usize);
                let count = strings.wrapping_add((start + len).next_multiple_of(2)).cast::<u16>();
                let positions = if entry.haspos() == 0 {
                    &[]
                } else {
                    from_raw_parts(count.add(1), usize::from(*count))
                };
                Lexeme { text: from_raw_parts(strings.add(start), len), positions }
            })
        }
    }

    /// Returns the nodes of a `tsquery`, each operator before its operands.
    pub fn query_items(self) -> impl Iterator<Item = QueryItem<'a>> {
        assert_eq!(self.of_type().oid(), pg_sys::TSQUERYOID);
        let query = self.detoasted::<pg_sys::TSQueryData>();
        // SAFETY: the items are followed by their lexemes, and `type_` says which member of an
        // item's union is set.
        unsafe {
            let items: &[pg_sys::QueryItem] =
                from_raw_parts((*query).data.as_ptr().cast(), (*query).size as usize);
            let strings = items.as_ptr_range().end.cast::<u8>();
            items.iter().map(move |item| {
                if item.type_ as u32 == pg_sys::QI_VAL {
                    let (start, len) = (item.qoperand.distance(), item.qoperand.length());
                    return QueryItem::Lexeme(from_raw_parts(
                        strings.add(start as usize),
                        len as usize,
                    ));
                }
                let pg_sys::QueryOperator { oper: code, distance, .. } = item.qoperator;
                let is_phrase = code as u32 == pg_sys::OP_PHRASE;
                QueryItem::Operator { code, distance: if is_phrase { distance } else { 0 } }
            })
        }
    }
}
