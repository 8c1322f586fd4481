//! From the equalities of a query to the pairs of keys that it joins.

use std::collections::{BTreeMap, BTreeSet};

use pg::Oid;
use pg::backend::error::try_in_subtransaction;
use pg::backend::{check_for_interrupts, text};
use pg::catalog::{Attribute, Table, is_user_defined};

use super::equijoins::{Equality, TableReference};
use crate::error::{ERRCODE_DATATYPE_MISMATCH, ERRCODE_STATEMENT_TOO_COMPLEX, Result, SqlError};
use crate::hashing;
use crate::statistics::store::catalog::InternalTables;
use crate::statistics::store::computed;
use crate::statistics::store::keys::{self, SampleKey};

/// A column or expression, by its number in a key, in one reference to a table.
type ColumnReference = (TableReference, i16);

/// The most pairs of columns that one query may make equal, which is about 450 tables on one key.
const MOST_PAIRS: usize = 100_000;

/// The pairs of keys that some queries or foreign keys join.
pub struct Pairs {
    internal: InternalTables,
    pub keys: Vec<[SampleKey; 2]>,
    /// The pseudo-columns for the expressions in `keys`, each with its table's OID.
    pub computed: Vec<(Oid, Attribute)>,
}

impl Pairs {
    pub fn new(internal: InternalTables) -> Self {
        Self { internal, keys: Vec::new(), computed: Vec::new() }
    }

    /// Adds a pair of keys for every two table references that a query's equalities connect, directly or
    /// through a third table. The planner may join any two first, so each such pair needs its keys.
    pub fn add(&mut self, equalities: &[Equality]) {
        let mut classes: Vec<BTreeSet<ColumnReference>> = Vec::new();
        for equality in equalities {
            check_for_interrupts();
            match self.columns_of(equality) {
                Ok(mut class) => {
                    let overlapping: Vec<_> =
                        classes.extract_if(.., |other| !other.is_disjoint(&class)).collect();
                    class.extend(overlapping.into_iter().flatten());
                    classes.push(class);
                }
                Err(reason) => reason.during("skipping a join condition").notify(),
            }
        }
        let pairs_in = |class: &BTreeSet<ColumnReference>| class.len().pow(2) / 2;
        if classes.iter().map(pairs_in).sum::<usize>() > MOST_PAIRS {
            let message = "skipping a query that joins too many tables";
            return SqlError::new(ERRCODE_STATEMENT_TOO_COMPLEX, message).notify();
        }
        let mut shared = BTreeMap::<[TableReference; 2], Vec<[i16; 2]>>::new();
        for class in &classes {
            let by_reference: Vec<_> =
                class.iter().copied().collect::<BTreeMap<_, _>>().into_iter().collect();
            for (i, &(a, a_column)) in by_reference.iter().enumerate() {
                for &(b, b_column) in &by_reference[i + 1..] {
                    shared.entry([a, b]).or_default().push([a_column, b_column]);
                }
            }
        }
        let key = |references: [TableReference; 2], columns: &[[i16; 2]], side: usize| SampleKey {
            table: references[side].table(),
            columns: columns.iter().map(|pair| pair[side]).collect(),
        };

        for (&references, columns) in &shared {
            check_for_interrupts();
            self.keys.push([0, 1].map(|side| key(references, columns, side)));
        }
    }

    /// Returns the columns or expressions that an equality joins, or an error that says why it can't be
    /// sampled.
    fn columns_of(&mut self, equality: &Equality) -> Result<BTreeSet<ColumnReference>> {
        let refuse = |message: String| Err(SqlError::new(ERRCODE_DATATYPE_MISMATCH, message));
        let (mut columns, mut first) = (BTreeSet::new(), None::<(Vec<u8>, String)>);
        for operand in &equality.operands {
            if operand.origins.is_empty() {
                return refuse("one side is not computed from the columns of one table".into());
            }
            for &(reference, expression) in &operand.origins {
                let Some(table) = Table::get(reference.table()).filter(Table::can_be_analyzed)
                else {
                    return refuse("one side is not a table's column".into());
                };
                if table.is_foreign() || !is_user_defined(table.oid) {
                    return refuse(format!("{table} is a foreign table or a system catalog"));
                }
                let (kind, part) = match expression.var().and_then(|it| table.column(it.varattno)) {
                    Some(column) => ("column", column),
                    None if self.internal.computed.is_none() => {
                        return refuse("expressions need ALTER EXTENSION hyperbit UPDATE".into());
                    }
                    None => (
                        "expression",
                        try_in_subtransaction(|| computed::pseudo_column(expression, &table))?,
                    ),
                };
                let name = format!("{kind} {part} of {table}");
                let family = hashing::family(part.type_oid, part.collation);
                if !keys::is_hashable(&part) {
                    return refuse(format!("{name} cannot be hashed"));
                }
                if !hashing::compares_as_hashed(&part, operand.type_oid, equality.collation) {
                    return refuse(format!(
                        "{name} is compared under a type or collation that it doesn't hash alike with"
                    ));
                }
                let (other, other_name) =
                    first.get_or_insert_with(|| (family.clone(), name.clone()));
                if *other != family {
                    let [a, b] = [&*other, &family].map(|it| text::display(it));
                    return refuse(format!(
                        "{other_name} and {name} do not hash alike: one is hashed as {a}, the other as {b}"
                    ));
                }

                columns.insert((reference, part.attnum));
                self.computed
                    .extend(computed::is_computed(part.attnum).then_some((table.oid, part)));
            }
        }
        Ok(columns)
    }
}
