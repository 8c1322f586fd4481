//! The classes of columns that a query makes equal, by joins of any kind.

use hyperbit_core::join::{Class, Member, Tables};
use pg::Oid;

use super::tables::RelNumbering;
use crate::hashing;
use crate::statistics::store::computed;
use pg::catalog::Attribute;
use pg::nodes::Expr;
use pg::planner::{ClassId, Clause};

/// What one table or subquery has in a class.
#[derive(Clone, Copy)]
pub struct ClassMember<'p> {
    pub table: usize,
    pub expr: Expr<'p>,
    /// Its column's number, or the number that it has as an expression.
    pub part: i16,
    /// What it is in the table whose sample would be used, and its number there.
    pub source: Option<(Expr<'p>, i16)>,
    /// The collation under which it is compared.
    collation: Oid,
}

impl<'p> ClassMember<'p> {
    /// One side of a clause, if it is of one table.
    fn of(numbering: &RelNumbering<'p>, expr: Expr<'p>, collation: Oid) -> Option<Self> {
        let place = expr.var().map(|var| var.varno).or_else(|| {
            let vars = expr.vars();
            let (first, last) = (vars.first()?.varno, vars.last()?.varno);
            (first == last).then_some(first)
        })?;
        Self::at(numbering, place, expr, collation)
    }

    fn at(
        numbering: &RelNumbering<'p>,
        place: u32,
        expr: Expr<'p>,
        collation: Oid,
    ) -> Option<Self> {
        let (table, part) = (numbering.number(place)?, computed::number_of(expr));
        let source = match &numbering.grouped[table] {
            Some(summary) => summary.key_of(part).map(|key| (key, computed::number_of(key))),
            None => Some((expr, part)),
        };
        Some(Self { table, expr, part, source, collation })
    }

    pub fn column(&self) -> Option<i16> {
        self.expr.var().map(|var| var.varattno)
    }

    /// Whether the values that compare equal to it hash as this part of a key does.
    pub fn compares_as_hashed(&self, part: &Attribute) -> bool {
        hashing::compares_as_hashed(part, self.expr.type_oid(), self.collation)
    }
}

#[derive(Default)]
pub struct EqualColumns<'p> {
    ids: Vec<ClassId>,
    pub operands: Vec<ClassMember<'p>>,
    pub is_constant: bool,
    /// Whether an outer join's condition has tied it to a class of that join's preserved side.
    is_tied: bool,
}

impl<'p> EqualColumns<'p> {
    pub fn tables(&self) -> Tables {
        self.operands.iter().fold(0, |all, operand| all | 1 << operand.table)
    }

    pub fn has(&self, table: usize, part: i16) -> Option<&ClassMember<'p>> {
        self.operands.iter().find(|it| it.table == table && it.part == part)
    }

    /// Likewise for a part of the table's [`RelNumbering::source`].
    pub fn has_in_source(&self, table: usize, part: i16) -> Option<&ClassMember<'p>> {
        self.operands
            .iter()
            .find(|it| it.table == table && it.source.is_some_and(|it| it.1 == part))
    }

    /// The class as the estimator has it.
    pub fn to_class(&self, numbering: &RelNumbering<'p>) -> Class {
        let mut members: Vec<Member> = Vec::new();
        for &ClassMember { table, expr, .. } in self.operands.iter().filter(|_| !self.is_constant) {
            if members.iter().all(|member| member.table != table) {
                let rows = numbering.rels[table].rows();
                members.push(Member { table, distinct: numbering.planner.distinct(expr), rows });
            }
        }
        Class::new(members)
    }
}

pub struct Classes<'p>(pub Vec<EqualColumns<'p>>);

impl<'p> Classes<'p> {
    pub fn of(numbering: &RelNumbering<'p>) -> Self {
        let mut classes = Self(Vec::new());
        for class in numbering.planner.equivalence_classes() {
            let collation = class.collation;
            let operand = |&(place, expr): &(u32, Expr<'p>)| {
                ClassMember::at(numbering, place, expr, collation)
            };
            let operands = class.members.iter().filter_map(operand).collect();
            classes.0.push(EqualColumns {
                ids: vec![class.id],
                operands,
                is_constant: class.is_constant,
                is_tied: false,
            });
        }
        // The planner keeps the conditions of outer joins and anti-joins out of its classes.
        for clause in numbering.rels.iter().flat_map(|rel| rel.join_clauses()) {
            classes.tie(numbering, clause);
        }
        classes
    }

    fn tie(&mut self, numbering: &RelNumbering<'p>, clause: Clause<'p>) -> Option<()> {
        let (preserved, (sides, collation)) = (clause.preserved_side()?, clause.equality()?);
        let [a, b] = sides.map(|side| ClassMember::of(numbering, side, collation));
        let mut sides = [a?, b?];
        if !preserved.contains(numbering.rels[sides[0].table].relid()) {
            sides.reverse();
        }
        let [kept, nullable] = sides.map(|operand| {
            let known = self.0.iter().position(|it| it.has(operand.table, operand.part).is_some());
            known.unwrap_or_else(|| {
                self.0.push(EqualColumns { operands: vec![operand], ..EqualColumns::default() });
                self.0.len() - 1
            })
        });
        // Tying one column to two classes would make those equal, which the query doesn't say.
        if kept != nullable && !self.0[nullable].is_tied {
            let nullable = std::mem::take(&mut self.0[nullable]);
            let kept = &mut self.0[kept];
            kept.ids.extend(nullable.ids);
            kept.operands.extend(nullable.operands);
            (kept.is_constant, kept.is_tied) = (kept.is_constant || nullable.is_constant, true);
        }
        Some(())
    }

    /// The place of the class whose equality a join clause is.
    pub fn of_clause(&self, numbering: &RelNumbering<'p>, clause: Clause<'p>) -> Option<usize> {
        if let Some(id) = clause.class() {
            return self.0.iter().position(|class| class.ids.contains(&id));
        }
        let (sides, collation) = clause.equality()?;
        let [a, b] = sides.map(|side| ClassMember::of(numbering, side, collation));
        let sides = [a?, b?];
        self.0
            .iter()
            .position(|class| sides.iter().all(|it| class.has(it.table, it.part).is_some()))
    }

    /// Whether the query is a look-up: unique keys lead from its constants to one row of each table.
    pub fn is_lookup(&self, numbering: &RelNumbering<'p>) -> bool {
        let keys: Vec<_> = numbering.rels.iter().map(|rel| rel.unique_keys()).collect();
        let mut single: Tables = 0;
        let is_known = |single: Tables, table: usize, column: i16| {
            self.0.iter().any(|it| {
                (it.is_constant || it.tables() & single != 0) && it.has(table, column).is_some()
            })
        };
        while let Some(table) = (0..keys.len()).find(|&table| {
            single >> table & 1 == 0
                && keys[table].iter().any(|key| key.iter().all(|&it| is_known(single, table, it)))
        }) {
            single |= 1 << table;
        }
        single.count_ones() as usize == keys.len()
    }
}
