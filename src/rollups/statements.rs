//! The SQL that makes a roll-up's objects. It must be written and run under the safe search path.

use std::ffi::{CStr, CString};

use hyperbit_core::Sketch;
use pg::Oid;
use pg::backend::spi::Sql;
use pg::builtin::{TEXTOID, VARCHAROID};
use pg::catalog::{Attribute, Table, is_deterministic};
use pg::nodes::Expr;

use super::aggregates::{Kind, Recipe};
use super::definition::{Definition, Piece};
use super::objects::Rollup;
use super::part::COUNTS;

pub struct Writer<'a, 'm> {
    pub definition: &'a Definition<'m>,
    /// The roll-up's schema, and the extension's.
    pub schema: Oid,
    pub extension: Oid,
}

fn key(sql: &mut Sql, place: usize) -> &mut Sql {
    sql.push("key").number(place + 1)
}

fn state(sql: &mut Sql, place: usize) -> &mut Sql {
    sql.push("state").number(place + 1)
}

impl Writer<'_, '_> {
    fn keys(&self) -> Vec<usize> {
        (0..self.definition.keys.len()).collect()
    }

    pub fn parts(&self, name: &CStr) -> Sql {
        let (Definition { table, keys, states, .. }, mut sql) = (self.definition, Sql::default());
        // A crash must empty both or neither. Room is left in each page for small parts to grow in.
        sql.push(if table.is_unlogged() && !table.is_partitioned() {
            "CREATE UNLOGGED TABLE "
        } else {
            "CREATE TABLE "
        });
        sql.qualified(self.schema, name).push(" (");
        sql.list(&COUNTS, |sql, name| sql.push(name).push(" bigint NOT NULL"));
        for (place, &expression) in keys.iter().enumerate() {
            key(sql.push(", "), place).push(" ").type_of(expression).collation_of(expression);
        }
        for (place, it) in states.iter().enumerate() {
            state(sql.push(", "), place).push(" ");
            match it.kind {
                Kind::Sketch => sql.qualified(self.extension, c"sketch"),
                _ => sql.type_of(it.aggregate.expr()).collation_of(it.aggregate.expr()),
            };
        }
        sql.push(") USING heap WITH (fillfactor = 70); ALTER TABLE ").qualified(self.schema, name);
        // A publication of all tables would otherwise not let parts be changed.
        sql.push(" REPLICA IDENTITY FULL; CREATE INDEX ON ").qualified(self.schema, name);
        sql.push(" (group_hash) WITH (deduplicate_items = off)");
        self.key_indexes(&mut sql, name);
        sql
    }

    /// A B-tree would refuse a long key, and so fail the writer of its row.
    fn key_indexes(&self, sql: &mut Sql, name: &CStr) {
        const MOST: usize = 4;
        let such = |test: fn(Expr) -> bool| -> Vec<_> {
            self.keys()
                .into_iter()
                .filter(|&place| test(self.definition.keys[place]))
                .take(MOST)
                .collect()
        };
        let short = such(|key| {
            let of_type = key.of_type();
            of_type.has_btree_opclass() && of_type.fixed_size().is_some()
        });
        if !short.is_empty() {
            sql.push("; CREATE INDEX ON ").qualified(self.schema, name).push(" (");
            sql.list(&short, |sql, &place| key(sql, place)).push(")");
        }
        let texts = such(|key| {
            [TEXTOID, VARCHAROID].contains(&key.of_type().oid())
                && is_deterministic(key.collation())
        });
        if let Some(&place) = texts.first() {
            key(
                sql.push("; CREATE INDEX ON ").qualified(self.schema, name).push(" USING spgist ("),
                place,
            )
            .push(")");
        }
    }

    /// Its subquery unites each group's parts, and gives each aggregate's result the name of its first state.
    pub fn view(&self, name: &CStr, source: &Table, parts: &Table, settings: &[CString]) -> Sql {
        let (definition, mut sql) = (self.definition, Sql::default());
        let column = |piece, like: Expr| {
            let place = match piece {
                Piece::Key(place) => place,
                Piece::Result(state) => definition.keys.len() + state,
            };
            let stored =
                parts.column((COUNTS.len() + place + 1) as i16).expect("the table was made so");
            let column =
                Attribute { type_oid: like.type_oid(), collation: like.collation(), ..stored };
            Expr::of_column(&column, definition.memory)
        };
        sql.push("CREATE VIEW ").qualified(self.schema, name).push(" AS SELECT ");
        sql.list(&definition.outputs, |sql, (name, output)| {
            sql.expression(definition.in_terms_of(*output, column), parts)
                .push(" AS ")
                .identifier(name)
        });
        sql.push(" FROM (SELECT ");
        self.keys().into_iter().for_each(|place| _ = key(&mut sql, place).push(", "));
        for &(aggregate, recipe, first) in &definition.calls {
            self.result(&mut sql, recipe, first, aggregate.expr());
            state(sql.push(" AS "), first).push(", ");
        }
        let source = Sql::default().table(source).text();
        sql.push("sum(row_count) AS row_count FROM ").table(parts);
        sql.push(" WHERE hyperbit_internal.is_rollup(").literal(&source).push(", ");
        sql.literal(&array_text(settings)).push(")");
        if definition.is_grouped {
            sql.push(" GROUP BY ").list(&self.keys(), |sql, &place| key(sql, place));
            // Updates may have moved every row out of a group.
            sql.push(" HAVING sum(row_count) > 0");
        }
        sql.push(") AS groups");
        sql
    }

    fn result(&self, sql: &mut Sql, recipe: Recipe, first: usize, like: Expr) {
        let of = |sql: &mut Sql, function, place| {
            _ = state(sql.push(function).push("("), place).push(")")
        };
        // Unlike `sketch_union_agg`, this gives NULL if there is no sketch.
        let union =
            |sql: &mut Sql| _ = state(sql.push("hyperbit_internal.unite("), first).push(")");
        match recipe {
            Recipe::Count => {
                of(sql.push("COALESCE("), "sum", first);
                sql.push(", 0)::bigint");
            }
            Recipe::Sum | Recipe::Average => {
                of(sql.push("CASE WHEN "), "sum", first + 1);
                of(sql.push(" > 0 THEN "), "sum", first);
                if matches!(recipe, Recipe::Average) {
                    of(sql.push(" / "), "sum", first + 1);
                }
                sql.push(" END::").type_of(like);
            }
            Recipe::Least => of(sql, "min", first),
            Recipe::Greatest => of(sql, "max", first),
            Recipe::Sketch(None) => {
                _ = state(sql.qualified(self.extension, c"sketch_union_agg").push("("), first)
                    .push(")")
            }
            Recipe::Sketch(Some(shape)) => {
                union(sql.push("COALESCE("));
                sql.push(", ").literal(&hex_text(&Sketch::with_shape(shape).to_bytes())).push(")");
            }
            Recipe::Estimate => {
                union(sql.push("COALESCE(").qualified(self.extension, c"cardinality").push("("));
                sql.push("), 0)");
            }
        }
    }
}

/// The triggers, whose names begin with `hyperbit_` and a number. They fire even for logical replication,
/// and decide for themselves.
pub fn triggers(rollup: &Rollup, definition: &Definition, number: usize) -> Sql {
    let (table, mut sql) = (&definition.table, Sql::default());
    let columns: Vec<_> =
        definition.columns().into_iter().filter_map(|it| table.column(it)).collect();
    let view = Sql::default().table(&rollup.view).text();
    for (event, system_columns, rows) in [
        ("insert", "NEW.tableoid", &[", NEW."][..]),
        ("update", "OLD.tableoid", &[", OLD.", ", NEW."]),
        ("delete", "OLD.tableoid, OLD.ctid", &[", OLD."]),
    ] {
        let name = |sql: &mut Sql| _ = sql.push("hyperbit_").number(number).push("_").push(event);
        name(sql.push("CREATE TRIGGER "));
        sql.push(" AFTER ").push(event).push(" ON ").table(table);
        sql.push(" FOR EACH ROW WHEN (hyperbit_internal.note_").push(event).push("(");
        sql.literal(&view).push(", ").push(system_columns);
        for row in rows {
            columns.iter().for_each(|column| _ = sql.push(row).identifier(&column.name));
        }
        sql.push(")) EXECUTE FUNCTION hyperbit_internal.flush_rollups(); ALTER TABLE ")
            .table(table);
        name(sql.push(" ENABLE ALWAYS TRIGGER "));
        sql.push("; ");
    }
    sql
}

fn hex_text(bytes: &[u8]) -> CString {
    let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    CString::new(format!("\\x{digits}")).expect("digits are not zero bytes")
}

/// The text of an array of strings. It is a constant as it stands, where `ARRAY[…]` would have to be evaluated.
fn array_text(elements: &[CString]) -> CString {
    let quoted = |element: &CString| {
        let escaped = element
            .as_bytes()
            .iter()
            .flat_map(|&byte| [b"\"\\".contains(&byte).then_some(b'\\'), Some(byte)]);
        [b'"'].into_iter().chain(escaped.flatten()).chain([b'"']).collect::<Vec<_>>()
    };
    let inside = elements.iter().map(quoted).collect::<Vec<_>>().join(&b',');
    CString::new([b"{", &inside[..], b"}"].concat()).expect("no zero byte was added")
}
