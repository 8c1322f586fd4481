//! The classes of columns that a query makes equal: the planner's equivalence classes, extended with the
//! equality clauses of outer joins and anti-joins.

use hyperbit_core::join::{Class, Member, Tables};
use pg::Oid;

use super::tables::RelNumbering;
use crate::hashing;
use crate::statistics::store::computed;
use pg::catalog::Attribute;
use pg::nodes::Expr;
use pg::planner::{ClassId, Clause};

/// A column or expression of one base relation in a class, like an `EquivalenceMember`.
#[derive(Clone, Copy)]
pub struct ClassMember<'p> {
    /// The relation's number in the [`RelNumbering`].
    pub table: usize,
    pub expr: Expr<'p>,
    /// The column's attribute number, or for an expression the negative number from [`computed::number_of`].
    pub attnum: i16,
    /// The member's expression and number in the table whose sample would be used, which differ for a grouped
    /// subquery. `None` if the member is not one of such a subquery's grouping keys.
    pub source: Option<(Expr<'p>, i16)>,
    /// The collation under which the member is compared.
    collation: Oid,
}

impl<'p> ClassMember<'p> {
    /// Makes a member from one operand of a clause, if the operand references exactly one relation.
    fn of(numbering: &RelNumbering<'p>, expr: Expr<'p>, collation: Oid) -> Option<Self> {
        let relid = expr.var().map(|var| var.varno).or_else(|| {
            let vars = expr.vars();
            let (first, last) = (vars.first()?.varno, vars.last()?.varno);
            (first == last).then_some(first)
        })?;
        Self::at(numbering, relid, expr, collation)
    }

    fn at(
        numbering: &RelNumbering<'p>,
        relid: u32,
        expr: Expr<'p>,
        collation: Oid,
    ) -> Option<Self> {
        let (table, part) = (numbering.number(relid)?, computed::number_of(expr));
        let source = match &numbering.grouped[table] {
            Some(subquery) => subquery.key_of(part).map(|key| (key, computed::number_of(key))),
            None => Some((expr, part)),
        };
        Some(Self { table, expr, attnum: part, source, collation })
    }

    pub fn column(&self) -> Option<i16> {
        self.expr.var().map(|var| var.varattno)
    }

    /// Whether values that the query's comparison finds equal also have equal hashes as the key column `part`.
    pub fn compares_as_hashed(&self, part: &Attribute) -> bool {
        hashing::compares_as_hashed(part, self.expr.type_oid(), self.collation)
    }
}

/// One class of columns and expressions that a query makes equal.
#[derive(Default)]
pub struct EqualColumns<'p> {
    /// The planner's `EquivalenceClass`es that were merged into this class.
    ids: Vec<ClassId>,
    pub members: Vec<ClassMember<'p>>,
    /// Whether the members are also equal to a constant.
    pub is_constant: bool,
    /// Whether an outer join's clause has merged a class of its nullable side with a class of its preserved
    /// side to make this class.
    is_tied: bool,
}

impl<'p> EqualColumns<'p> {
    pub fn tables(&self) -> Tables {
        self.members.iter().fold(0, |all, member| all | 1 << member.table)
    }

    /// Returns the member with this relation number and attribute or expression number, if there is one.
    pub fn member(&self, table: usize, part: i16) -> Option<&ClassMember<'p>> {
        self.members.iter().find(|it| it.table == table && it.attnum == part)
    }

    /// Returns a relation's member by its attribute or expression number in the table whose sample would be
    /// used.
    pub fn member_in_source(&self, table: usize, part: i16) -> Option<&ClassMember<'p>> {
        self.members.iter().find(|it| it.table == table && it.source.is_some_and(|it| it.1 == part))
    }

    /// Converts the class to the model's form, which has at most one member for each table, and no members if
    /// the class has a constant.
    pub fn to_class(&self, numbering: &RelNumbering<'p>) -> Class {
        let mut members: Vec<Member> = Vec::new();
        for &ClassMember { table, expr, .. } in self.members.iter().filter(|_| !self.is_constant) {
            if members.iter().all(|member| member.table != table) {
                let rows = numbering.rels[table].rows();
                members.push(Member {
                    table,
                    distinct: numbering.planner.num_distinct(expr),
                    rows,
                });
            }
        }
        Class::new(members)
    }
}

/// All the classes of one join search. Other modules refer to a class by its index here.
pub struct Classes<'p>(pub Vec<EqualColumns<'p>>);

impl<'p> Classes<'p> {
    pub fn of(numbering: &RelNumbering<'p>) -> Self {
        let mut classes = Self(Vec::new());
        for class in numbering.planner.equivalence_classes() {
            let collation = class.collation;
            let member = |&(relid, expr): &(u32, Expr<'p>)| {
                ClassMember::at(numbering, relid, expr, collation)
            };
            let operands = class.members.iter().filter_map(member).collect();
            classes.0.push(EqualColumns {
                ids: vec![class.id],
                members: operands,
                is_constant: class.is_constant,
                is_tied: false,
            });
        }
        // The planner keeps the clauses of outer joins and anti-joins out of its equivalence classes.
        for clause in numbering.rels.iter().flat_map(|rel| rel.join_clauses()) {
            classes.tie(numbering, clause);
        }
        classes
    }

    /// Merges the classes of the two operands of an outer join's or anti-join's equality clause. Ignores other
    /// clauses.
    fn tie(&mut self, numbering: &RelNumbering<'p>, clause: Clause<'p>) -> Option<()> {
        let (preserved, (sides, collation)) = (clause.preserved_side()?, clause.equality()?);
        let [a, b] = sides.map(|side| ClassMember::of(numbering, side, collation));
        let mut sides = [a?, b?];
        if !preserved.contains(numbering.rels[sides[0].table].relid()) {
            sides.reverse();
        }
        let [kept, nullable] = sides.map(|member| {
            let known =
                self.0.iter().position(|it| it.member(member.table, member.attnum).is_some());
            known.unwrap_or_else(|| {
                self.0.push(EqualColumns { members: vec![member], ..EqualColumns::default() });
                self.0.len() - 1
            })
        });
        // Merging a nullable column into two classes would make those classes equal, which the query doesn't
        // say.
        if kept != nullable && !self.0[nullable].is_tied {
            let nullable = std::mem::take(&mut self.0[nullable]);
            let kept = &mut self.0[kept];
            kept.ids.extend(nullable.ids);
            kept.members.extend(nullable.members);
            (kept.is_constant, kept.is_tied) = (kept.is_constant || nullable.is_constant, true);
        }
        Some(())
    }

    /// Returns the index of the class whose members a join clause equates, if there is one.
    pub fn of_clause(&self, numbering: &RelNumbering<'p>, clause: Clause<'p>) -> Option<usize> {
        if let Some(id) = clause.class() {
            return self.0.iter().position(|class| class.ids.contains(&id));
        }
        let (sides, collation) = clause.equality()?;
        let [a, b] = sides.map(|side| ClassMember::of(numbering, side, collation));
        let sides = [a?, b?];
        self.0
            .iter()
            .position(|class| sides.iter().all(|it| class.member(it.table, it.attnum).is_some()))
    }

    /// Whether the query is a point look-up: unique keys lead from its constants to at most one row of each
    /// table.
    pub fn is_lookup(&self, numbering: &RelNumbering<'p>) -> bool {
        let keys: Vec<_> = numbering.rels.iter().map(|rel| rel.unique_keys()).collect();
        let mut single: Tables = 0;
        let is_known = |single: Tables, table: usize, column: i16| {
            self.0.iter().any(|it| {
                (it.is_constant || it.tables() & single != 0) && it.member(table, column).is_some()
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
