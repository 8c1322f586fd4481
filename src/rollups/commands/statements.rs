//! The SQL that makes a roll-up's objects. It must be written and run under the safe search path.

use std::ffi::{CStr, CString};

use hyperbit_core::Sketch;
use pg::backend::spi::Sql;
use pg::builtin::INT8OID;
use pg::catalog::{Attribute, Table, role_name};
use pg::nodes::{Expr, Select};
use pg::{Oid, Type};

use crate::error::Result;
use crate::rollups::definition::{AggregateCall, AggregateKind, Definition, MergeRule, Stored};
use crate::rollups::record::triggers::{EVENTS, VIEW_TRIGGERS};
use crate::rollups::record::{Format, Rollup, declaration};
use crate::rollups::writing::layout::{COUNTS, Layout, fixed_keys, variable_key};
use crate::statistics::store::catalog::Catalog;

/// Writes the statements for one definition.
pub struct Statements<'a, 'm> {
    pub definition: &'a Definition<'m>,
    pub format: Format,
    /// The schema of the extension.
    extension: Oid,
    /// The index of the item of GROUP BY that has the time column.
    time_key: Option<usize>,
}

fn state(sql: &mut Sql, index: usize) -> &mut Sql {
    sql.push("state").number(index + 1)
}

impl<'a, 'm> Statements<'a, 'm> {
    pub fn new(definition: &'a Definition<'m>, format: Format) -> Result<Self> {
        let time_key = definition.choose_time_key().filter(|_| format == Format::Two);
        Ok(Self { definition, format, extension: Catalog::require()?.extension.schema, time_key })
    }

    pub fn time_column(&self) -> Option<Attribute> {
        self.definition.table.column(self.definition.group_by[self.time_key?].vars()[0].varattno)
    }

    /// Creates a table of parts in format 1.
    pub fn create_parts(&self, schema: Oid, name: &CStr) -> Sql {
        let (Definition { table, keys, states, .. }, mut sql) = (self.definition, Sql::default());
        // A crash must empty both tables or neither.
        let is_unlogged = table.is_unlogged() && !table.is_partitioned();
        sql.push(if is_unlogged { "CREATE UNLOGGED TABLE " } else { "CREATE TABLE " })
            .qualified(schema, name);
        sql.push(" (").list(&COUNTS, |sql, name| sql.push(name).push(" bigint NOT NULL"));
        for (index, &key) in keys.iter().enumerate() {
            sql.push(", key").number(index + 1).push(" ").type_of(key).collation_of(key);
        }
        for (index, it) in states.iter().enumerate() {
            state(sql.push(", "), index).push(" ");
            match it.rule {
                MergeRule::Unite => sql.qualified(self.extension, c"sketch"),
                _ => sql.type_of(it.aggregate.expr()).collation_of(it.aggregate.expr()),
            };
        }
        // Without a replica identity, a publication of all tables would not let parts be changed.
        sql.push(") USING heap; ALTER TABLE ")
            .qualified(schema, name)
            .push(" REPLICA IDENTITY FULL");
        sql
    }

    /// Gives a table of parts the columns of format 2. This rewrites none of its rows.
    pub fn add_columns(&self, parts: &Table) -> Sql {
        let mut sql = Sql::default();
        sql.push("ALTER TABLE ").table(parts).push(" ");
        for column in parts.columns().skip(2).take(2) {
            sql.push("ALTER ").identifier(&column.name).push(" DROP NOT NULL, ");
        }
        if let Some(column) = self.time_column() {
            // Of a domain, only the base type can be sure to take NULL.
            let time = Expr::of_column(
                &Attribute { type_oid: column.of_type().oid(), ..column },
                self.definition.memory,
            );
            sql.push("ADD least_time ")
                .type_of(time)
                .push(", ADD greatest_time ")
                .type_of(time)
                .push(", ");
        }
        if variable_key(self.definition).is_some() {
            sql.push("ADD is_indexed boolean, ");
        }
        sql.push("ADD is_extra boolean");
        sql
    }

    /// Returns statements that store an empty sketch wherever format 1 has NULL, for want of a row that met a FILTER.
    pub fn fill_empty_sketches(&self, parts: &Table, layout: &Layout) -> Sql {
        let mut sql = Sql::default();
        let states = self.definition.states.iter().zip(&layout.states).zip(&layout.empty_states);
        for ((state, column), empty) in states {
            if let Some(empty) = empty.as_ref().filter(|_| state.aggregate.filter().is_some()) {
                sql.push("UPDATE ")
                    .table(parts)
                    .push(" SET ")
                    .identifier(&column.name)
                    .push(" = ")
                    .literal(&hex_text(empty));
                sql.push(" WHERE ").identifier(&column.name).push(" IS NULL; ");
            }
        }
        sql
    }

    /// Creates the index by which a group's parts are found, which also serves conditions on the keys.
    pub fn create_lookup_index(&self, parts: &Table, layout: &Layout) -> Sql {
        let mut sql = Sql::default();
        sql.push("CREATE INDEX ON ").table(parts).push(" (");
        for index in fixed_keys(self.definition) {
            sql.identifier(&layout.keys[index].name).push(", ");
        }
        sql.identifier(&layout.hash().name).push(") WITH (deduplicate_items = off)");
        sql
    }

    /// Creates all the indexes of the parts. Pages that are filled from now on keep room for small parts to grow in.
    pub fn create_indexes(&self, parts: &Table, layout: &Layout) -> Sql {
        let mut sql = self.create_lookup_index(parts, layout);
        sql.push("; ALTER TABLE ").table(parts).push(" SET (fillfactor = 70)");
        if layout.is_extra.is_some() {
            sql.push("; CREATE INDEX ON ").table(parts).push(" (is_extra) WHERE is_extra");
        }
        // A B-tree would refuse a long key, and so fail the writer of its row. Such parts have an index of their own.
        if let Some((_, variable)) = layout.is_indexed {
            let keys = [&[variable][..], &fixed_keys(self.definition)].concat();
            sql.push("; CREATE INDEX ON ").table(parts).push(" (");
            sql.list(&keys, |sql, &index| sql.identifier(&layout.keys[index].name))
                .push(") WHERE is_indexed IS NOT NULL");
            sql.push("; CREATE INDEX ON ")
                .table(parts)
                .push(" (is_indexed) WHERE is_indexed IS NULL");
        }
        sql
    }

    /// Gathers the statistics that the planner needs to choose an index of the parts.
    pub fn analyze(&self, parts: &Table, layout: &Layout) -> Sql {
        let flags = layout.is_indexed.iter().map(|it| &it.0).chain(&layout.is_extra);
        let columns: Vec<_> =
            [layout.hash()].into_iter().chain(&layout.keys).chain(flags).collect();
        let mut sql = Sql::default();
        sql.push("ANALYZE ")
            .table(parts)
            .push(" (")
            .list(&columns, |sql, it| sql.identifier(&it.name))
            .push(")");
        sql
    }

    /// Returns the query of a roll-up's view. Its subquery unites each group's parts, and gives each aggregate's result
    /// the name of its first state.
    pub fn view_query(&self, rollup: &Rollup, layout: &Layout) -> Sql {
        let (definition, mut sql) = (self.definition, Sql::default());
        let parts = rollup.parts().expect("it is locked");
        let column = |stored, like: Expr| {
            let column = match stored {
                Stored::Key(index) => &layout.keys[index],
                Stored::Aggregate(index) => &layout.states[index],
            };
            let column = Attribute {
                type_oid: like.type_oid(),
                collation: like.collation(),
                ..column.clone()
            };
            Expr::of_column(&column, definition.memory)
        };
        sql.push("SELECT ").list(&definition.outputs, |sql, &(_, output)| {
            sql.expression(definition.in_terms_of(output, column), &parts)
        });
        sql.push(" FROM (SELECT ");
        layout.keys.iter().for_each(|key| _ = sql.identifier(&key.name).push(", "));
        for call in &definition.calls {
            self.aggregate_result(&mut sql, call, layout);
            sql.push(" AS ").identifier(&layout.states[call.first_state].name).push(", ");
        }
        let rows = &layout.row_count().name;
        sql.push("sum(").identifier(rows).push(") AS ").identifier(rows).push(" FROM ");
        if layout.is_indexed.is_some() {
            // Each branch can use one of the two partial indexes.
            let columns: Vec<_> = [layout.row_count()]
                .into_iter()
                .chain(&layout.keys)
                .chain(&layout.states)
                .collect();
            for (start, test) in [("(", "IS NOT NULL"), (" UNION ALL ", "IS NULL) AS parts")] {
                sql.push(start).push("SELECT ").list(&columns, |sql, it| sql.identifier(&it.name));
                sql.push(" FROM ").table(&parts).push(" WHERE is_indexed ").push(test);
            }
        } else {
            sql.table(&parts);
        }
        self.declare(&mut sql, rollup);
        if definition.is_grouped() {
            // Updates may have moved every row out of a group.
            sql.push(" GROUP BY ").list(&layout.keys, |sql, key| sql.identifier(&key.name));
            sql.push(" HAVING sum(").identifier(rows).push(") > 0");
        }
        sql.push(") AS groups");
        sql
    }

    /// Returns the query of the view of a roll-up that keeps no history, which is the user's own.
    pub fn plain_view_query(&self, rollup: &Rollup, select: Select<'_>) -> Sql {
        let (mut sql, parts) = (Sql::default(), rollup.parts().expect("it is locked"));
        sql.push("SELECT * FROM (SELECT * FROM (").select(select).push(") AS query");
        self.declare(&mut sql, rollup);
        sql.push(") AS groups WHERE ")
            .literal(&Sql::default().table(&parts).text())
            .push("::regclass IS NOT NULL");
        sql
    }

    /// Writes the WHERE clause that carries a roll-up's [`declaration`].
    fn declare(&self, sql: &mut Sql, rollup: &Rollup) {
        let source = Table::get(rollup.source).expect("it is locked");
        sql.push(" WHERE hyperbit_internal.is_rollup(")
            .literal(&Sql::default().table(&source).text())
            .push(", ");
        sql.literal(&array_text(&declaration::entries(rollup, self.time_key))).push(")");
    }

    /// Writes the expression that computes an aggregate's result from the states in a group's parts.
    fn aggregate_result(&self, sql: &mut Sql, call: &AggregateCall<'m>, layout: &Layout) {
        let of_state = |sql: &mut Sql, function: &'static str, offset: usize| {
            sql.push(function)
                .push("(")
                .identifier(&layout.states[call.first_state + offset].name)
                .push(")");
        };
        // Unlike `sketch_union_agg`, this gives NULL if there is no sketch.
        let unite = "hyperbit_internal.unite";
        // Ends a COALESCE with the aggregate's result for no rows. In format 2, a group that has rows and no state is
        // history from before the aggregate was added, and stays NULL.
        let or_else = |sql: &mut Sql, empty: &CStr, of_type: Type| {
            sql.push(", ");
            if self.format == Format::Two {
                sql.push("CASE WHEN COALESCE(sum(")
                    .identifier(&layout.row_count().name)
                    .push("), 0) <= 0 THEN ");
            }
            sql.literal(empty).push("::").type_named(of_type);
            sql.push(if self.format == Format::Two { " END)" } else { ")" });
        };
        let (bigint, state) = (Type::of(INT8OID), layout.states[call.first_state].of_type());
        match call.kind {
            AggregateKind::Count => {
                // A count that is not known falls below zero if an update takes a row out.
                of_state(sql.push("COALESCE(CASE WHEN "), "sum", 0);
                of_state(sql.push(" >= 0 THEN "), "sum", 0);
                or_else(sql.push(" END::bigint"), c"0", bigint);
            }
            AggregateKind::Sum | AggregateKind::Average => {
                of_state(sql.push("CASE WHEN "), "sum", 1);
                of_state(sql.push(" > 0 THEN "), "sum", 0);
                if matches!(call.kind, AggregateKind::Average) {
                    of_state(sql.push(" / "), "sum", 1);
                }
                sql.push(" END::").type_of(call.aggregate.expr());
            }
            AggregateKind::Min => of_state(sql, "min", 0),
            AggregateKind::Max => of_state(sql, "max", 0),
            AggregateKind::Sketch(None) => {
                of_state(sql.qualified(self.extension, c"sketch_union_agg"), "", 0)
            }
            AggregateKind::Sketch(Some(shape)) => {
                of_state(sql.push("COALESCE("), unite, 0);
                or_else(sql, &hex_text(&Sketch::with_shape(shape).to_bytes()), state);
            }
            AggregateKind::Estimate => {
                of_state(
                    sql.push("COALESCE(").qualified(self.extension, c"cardinality").push("("),
                    unite,
                    0,
                );
                or_else(sql.push(")"), c"0", bigint);
            }
        }
    }

    /// Creates the triggers on the table. They fire even for logical replication, and decide for themselves.
    ///
    /// Triggers fire in the order of their names. Ours begin with `!`, so that any other sees the new parts.
    pub fn create_triggers(&self, rollup: &Rollup) -> Sql {
        let (table, mut sql) = (&self.definition.table, Sql::default());
        let columns: Vec<_> =
            self.definition.attnums.iter().filter_map(|&it| table.column(it)).collect();
        let prefix = if rollup.format == Format::One { "note_" } else { "capture_" };
        let arguments = [
            (", NEW.tableoid", &[", NEW."][..]),
            (", OLD.tableoid", &[", OLD.", ", NEW."]),
            (", OLD.tableoid, OLD.ctid", &[", OLD."]),
        ];
        for (event, (system_columns, rows)) in EVENTS.into_iter().zip(arguments) {
            let name = CString::new(format!("!hyperbit_{}_{event}", rollup.id))
                .expect("it has no zero byte");
            sql.push("CREATE TRIGGER ")
                .identifier(&name)
                .push(" AFTER ")
                .push(event)
                .push(" ON ")
                .table(table);
            sql.push(" FOR EACH ROW WHEN (hyperbit_internal.").push(prefix).push(event);
            sql.push("('").number(rollup.id as usize).push("'").push(system_columns);
            for row in rows {
                columns.iter().for_each(|column| _ = sql.push(row).identifier(&column.name));
            }
            sql.push(")) EXECUTE FUNCTION hyperbit_internal.flush_rollups(); ");
            sql.push("ALTER TABLE ")
                .table(table)
                .push(" ENABLE ALWAYS TRIGGER ")
                .identifier(&name)
                .push("; ");
        }
        sql
    }
}

/// Returns a `CREATE OR REPLACE VIEW` as far as its query. `options` are entries of `reloptions`.
pub fn define_view((schema, name): (Oid, &CStr), columns: &[CString], options: &[CString]) -> Sql {
    let mut sql = Sql::default();
    sql.push("CREATE OR REPLACE VIEW ").qualified(schema, name);
    if !columns.is_empty() {
        sql.push(" (").list(columns, |sql, it| sql.identifier(it)).push(")");
    }
    let options: Vec<_> =
        options.iter().filter_map(|it| declaration::from_entry(it.as_bytes())).collect();
    if !options.is_empty() {
        sql.push(" WITH (")
            .list(&options, |sql, (name, value)| sql.identifier(name).push(" = ").literal(value))
            .push(")");
    }
    sql.push(" AS ");
    sql
}

/// Creates the triggers that carry out an INSERT or a DELETE on the view.
pub fn create_view_triggers(view: &Table) -> Sql {
    let mut sql = Sql::default();
    for (name, (timing, level)) in
        VIEW_TRIGGERS.into_iter().zip([(" INSTEAD OF", "ROW"), (" AFTER", "STATEMENT")])
    {
        sql.push("CREATE OR REPLACE TRIGGER ")
            .identifier(name)
            .push(timing)
            .push(" INSERT OR DELETE ON ")
            .table(view);
        sql.push(" FOR EACH ")
            .push(level)
            .push(" EXECUTE FUNCTION hyperbit_internal.edit_history(); ");
    }
    sql
}

/// Creates the trigger that tells us when SQL changes the parts.
pub fn create_parts_trigger(parts: &Table) -> Sql {
    let mut sql = Sql::default();
    sql.push("CREATE TRIGGER hyperbit_edit BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ")
        .table(parts);
    sql.push(" EXECUTE FUNCTION hyperbit_internal.note_parts(); ALTER TABLE ").table(parts);
    sql.push(" ENABLE ALWAYS TRIGGER hyperbit_edit");
    sql
}

/// Revokes whatever default privileges have granted on a new relation.
pub fn revoke_all(relation: &Table) -> Sql {
    let mut sql = Sql::default();
    sql.push("REVOKE ALL ON ").table(relation).push(" FROM PUBLIC");
    relation
        .grantees()
        .into_iter()
        .for_each(|role| _ = sql.push(", ").identifier(&role_name(role)));
    sql
}

fn hex_text(bytes: &[u8]) -> CString {
    CString::new(format!("\\x{}", hex::encode(bytes))).expect("digits are not zero bytes")
}

/// Returns the text of an array of strings. That is a constant as it stands, where `ARRAY[…]` would have to be
/// evaluated.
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
