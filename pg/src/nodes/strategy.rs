//! The built-in comparison functions of types that are stored as signed integers.

use pgrx::pg_sys::{self, Oid};

/// How a comparison relates its left operand to its right: the five B-tree strategies, and `<>`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    Less,
    LessOrEqual,
    Equal,
    GreaterOrEqual,
    Greater,
    Unequal,
}

/// Each row has the functions for one pair of types, in the order of [`Strategy::ALL`].
#[rustfmt::skip]
const INTEGER_COMPARISONS: [[u32; 6]; 12] = {
    use pg_sys::*;
    [
        [F_INT2LT, F_INT2LE, F_INT2EQ, F_INT2GE, F_INT2GT, F_INT2NE],
        [F_INT24LT, F_INT24LE, F_INT24EQ, F_INT24GE, F_INT24GT, F_INT24NE],
        [F_INT28LT, F_INT28LE, F_INT28EQ, F_INT28GE, F_INT28GT, F_INT28NE],
        [F_INT42LT, F_INT42LE, F_INT42EQ, F_INT42GE, F_INT42GT, F_INT42NE],
        [F_INT4LT, F_INT4LE, F_INT4EQ, F_INT4GE, F_INT4GT, F_INT4NE],
        [F_INT48LT, F_INT48LE, F_INT48EQ, F_INT48GE, F_INT48GT, F_INT48NE],
        [F_INT82LT, F_INT82LE, F_INT82EQ, F_INT82GE, F_INT82GT, F_INT82NE],
        [F_INT84LT, F_INT84LE, F_INT84EQ, F_INT84GE, F_INT84GT, F_INT84NE],
        [F_INT8LT, F_INT8LE, F_INT8EQ, F_INT8GE, F_INT8GT, F_INT8NE],
        [F_DATE_LT, F_DATE_LE, F_DATE_EQ, F_DATE_GE, F_DATE_GT, F_DATE_NE],
        [F_TIMESTAMP_LT, F_TIMESTAMP_LE, F_TIMESTAMP_EQ, F_TIMESTAMP_GE, F_TIMESTAMP_GT, F_TIMESTAMP_NE],
        [F_TIMESTAMPTZ_LT, F_TIMESTAMPTZ_LE, F_TIMESTAMPTZ_EQ, F_TIMESTAMPTZ_GE, F_TIMESTAMPTZ_GT, F_TIMESTAMPTZ_NE],
    ]
};

impl Strategy {
    const ALL: [Self; 6] = [
        Self::Less,
        Self::LessOrEqual,
        Self::Equal,
        Self::GreaterOrEqual,
        Self::Greater,
        Self::Unequal,
    ];

    /// Returns the strategy of a built-in function that compares two integers, or two dates or timestamps of
    /// one type.
    ///
    /// Only the function's OID can be trusted. Anyone can reuse an operator's name, and a superuser can add
    /// any operator to a built-in operator family.
    pub fn of_integers(function: Oid) -> Option<Self> {
        let position =
            INTEGER_COMPARISONS.as_flattened().iter().position(|&it| function == it.into())?;
        Some(Self::ALL[position % Self::ALL.len()])
    }

    #[inline]
    pub fn holds(self, left: i64, right: i64) -> bool {
        match self {
            Self::Less => left < right,
            Self::LessOrEqual => left <= right,
            Self::Equal => left == right,
            Self::GreaterOrEqual => left >= right,
            Self::Greater => left > right,
            Self::Unequal => left != right,
        }
    }

    /// Returns the strategy that gives the same result when the operands are swapped.
    pub fn commuted(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Greater => Self::Less,
            Self::Equal | Self::Unequal => self,
        }
    }
}
