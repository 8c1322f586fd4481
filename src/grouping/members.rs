//! Tests such as `country IN ('US', 'DE')` and `kind <> 'bot'`, made without calling an operator.

use pg::builtin::{F_TEXTEQ, F_TEXTNE, TEXTOID};
use pg::catalog::{Function, TypeKind, is_deterministic};
use pg::fmgr::Array;
use pg::heap::ColumnVector;
use pg::nodes::{Expr, ExprKind, Strategy};
use pg::{Oid, Value};

use super::numbering::{HASHED, word_of};
use crate::exprs::INTEGERS;

/// The most constants in a set. A longer list is left to PostgreSQL, which searches it through a hash table.
const LONGEST: usize = 32;
/// The most bytes in a text constant. A row's value is detoasted only if it is no longer than this, which
/// bounds the memory for a page of values.
const LONGEST_STRING: usize = 256;

/// Some constants, all of them integers or all of them text that is compared byte by byte.
pub struct ConstantSet {
    words: Vec<u64>,
    /// For text, the string that goes with each word.
    strings: Vec<Vec<u8>>,
    /// Whether a value passes by being among the constants, rather than by not being among them.
    wants_member: bool,
}

impl ConstantSet {
    /// Returns the tested expression and the constants, if a clause is `=`, `<>`, `= ANY` or `<> ALL` with
    /// constants that a set can hold.
    pub fn of(clause: Expr<'_>) -> Option<(Expr<'_>, Self)> {
        let (call, constants, is_any) = match clause.kind() {
            ExprKind::ScalarArrayOp { call, is_any, .. } => {
                let list = call.arguments[1]
                    .constant()
                    .filter(|it| it.of_type().kind() == TypeKind::Array)?;
                let elements = list.get::<Array>().elements().take(LONGEST + 1);
                let constants = elements.collect::<Option<Vec<_>>>()?;
                (call, constants, Some(is_any))
            }
            ExprKind::Call(call) if call.arguments.len() == 2 => {
                let constants = vec![call.arguments[1].constant()?];
                (call, constants, None)
            }
            _ => return None,
        };
        if !(1..=LONGEST).contains(&constants.len()) {
            return None;
        }
        let (words, strings, wants_member) = match call.function.to_u32() {
            function @ (F_TEXTEQ | F_TEXTNE)
                if call.collation != Oid::INVALID && is_deterministic(call.collation) =>
            {
                let short = |it: &Value| {
                    (it.of_type().oid() == TEXTOID && it.size() <= LONGEST_STRING)
                        .then(|| it.get::<Vec<u8>>())
                };
                let strings: Vec<_> = constants.iter().map(short).collect::<Option<_>>()?;
                (strings.iter().map(|it| word_of(it)).collect(), strings, function == F_TEXTEQ)
            }
            _ => {
                let wants_member = match Strategy::of_integers(call.function)? {
                    Strategy::Equal => true,
                    Strategy::Unequal => false,
                    _ => return None,
                };
                let words = constants
                    .iter()
                    .map(|it| INTEGERS.contains(&it.of_type().oid()).then(|| it.integer() as u64));
                (words.collect::<Option<_>>()?, Vec::new(), wants_member)
            }
        };
        // Only `= ANY` and `<> ALL` are tests of membership.
        let is_membership = is_any.is_none_or(|is_any| is_any == wants_member);
        (is_membership && Function::get(call.function)?.may_be_executed_by_user())
            .then_some((call.arguments[0], Self { words, strings, wants_member }))
    }

    /// Sets each row's flag to whether its value passes. A NULL never passes.
    pub fn test(&self, column: ColumnVector<'_>, flags: &mut [bool]) {
        let has = |word| self.words.iter().fold(false, |found, &it| found | (it == word));
        if column.of_type().is_by_value() {
            for (flag, (value, is_null)) in flags.iter_mut().zip(column.integers()) {
                *flag = !is_null & (has(value as u64) == self.wants_member);
            }
            return;
        }
        let is_member = |bytes: &[u8]| match word_of(bytes) {
            word @ ..HASHED => has(word),
            word => has(word) && self.strings.iter().any(|it| it == bytes),
        };
        let passes = |value: Value| {
            let text = value
                .plain_bytes()
                .or_else(|| (value.size() <= LONGEST_STRING).then(|| value.bytes()));
            text.is_some_and(is_member) == self.wants_member
        };
        for (flag, value) in flags.iter_mut().zip(column.values()) {
            *flag = value.is_some_and(passes);
        }
    }
}
