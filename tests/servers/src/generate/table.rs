//! The random table `t`.

use fastrand::Rng;

use super::choose;

/// Each column's name, type, value in row `i`, and a default.
pub(super) const COLUMNS: [[&str; 4]; 17] = [
    ["flag", "boolean", "pick(2) = 0", "true"],
    ["small", "smallint", "pick(9) - 4", "-3"],
    ["medium", "integer", "pick(3000) - 1000", "7"],
    ["large", "bigint", "(pick(2000000) - 1000000) * 9000000000000", "-1"],
    ["domained", "positive", "1 + pick(40)", "5"],
    ["word", "text", "left(repeat(chr(97 + pick(3)), pick(11)) || pick(3), 1 + pick(9))", "'aa'"],
    ["padded", "char(4)", "repeat('x', pick(3))", "'x'"],
    ["cased", "text COLLATE folded", "(ARRAY['ab', 'AB', 'Ab', 'cd', ''])[1 + pick(5)]", "'CD'"],
    // Some have a long header, some are compressed, and some are out of line.
    [
        "long",
        "text",
        "CASE pick(60) WHEN 0 THEN repeat('ab', 3000 + pick(2)) WHEN 1 THEN incompressible
                      WHEN 2 THEN repeat('c', 200) ELSE 'short' || pick(5) END",
        "repeat('d', 300)",
    ],
    ["id", "uuid", "md5(pick(500)::text)::uuid", "md5('')::uuid"],
    ["amount", "numeric", "round(pick(6), pick(3))", "2.0"],
    ["real", "float8", "(ARRAY[0, '-0', 'NaN', 1.5, 1e300]::float8[])[1 + pick(5)]", "1.5"],
    ["feeling", "mood", "(enum_range(NULL::mood))[1 + pick(3)]", "'ok'"],
    ["list", "integer[]", "ARRAY[pick(3), nullif(pick(3), 0)]", "'{}'"],
    ["day", "date", "date '2010-10-25' + pick(30)", "'infinity'"],
    ["local", "timestamp", "timestamp '1999-12-30' + pick(300000) * interval '1 s'", "'-infinity'"],
    // In order, through the night when clocks in St John's went back across midnight.
    ["at", "timestamptz", "timestamptz '2010-11-06 20:00Z' + i * interval '15 s'", "'1850-01-01'"],
];

/// Makes the table `t`: plain, partitioned, or with a child. Its columns are in any order and have
/// gaps where others were dropped. Some came after the first rows, and some rows have changed since.
pub fn table(rng: &mut Rng, rows: usize) -> String {
    let mut columns = COLUMNS;
    rng.shuffle(&mut columns);
    let (kind, early) = (rng.u8(..4), rng.usize(8..=columns.len()));
    let mut definitions = vec!["part integer".to_owned()];
    definitions
        .extend(columns[..early].iter().map(|[name, of_type, ..]| format!("{name} {of_type}")));
    // With many, the last columns' NULLs are beyond the first word of the bitmap.
    let dropped = choose(rng, &[0, 3, 60]);
    for i in 0..dropped {
        let of_type = choose(rng, &["text", "smallint", "bigint"]);
        definitions
            .insert(rng.usize(..definitions.len()), format!("gone{i} {of_type} DEFAULT '1'"));
    }
    let mut sql = format!(
        "DROP TABLE IF EXISTS t CASCADE; SELECT setseed({}); CREATE TABLE t ({}) {};",
        rng.f64(),
        definitions.join(", "),
        if kind == 0 { "PARTITION BY LIST (part)" } else { "" },
    );
    if kind == 0 {
        sql += "CREATE TABLE t0 PARTITION OF t FOR VALUES IN (0);
                CREATE TABLE rest PARTITION OF t FOR VALUES IN (1, 2) PARTITION BY LIST (part);
                CREATE TABLE t1 PARTITION OF rest FOR VALUES IN (1);";
    }
    sql += &insert(rng, "t", &columns[..early], 2, rows / 2);
    (0..dropped).for_each(|i| sql += &format!("ALTER TABLE t DROP gone{i};"));
    for [name, of_type, _, default] in &columns[early..] {
        let default = if rng.bool() { default } else { "NULL" };
        sql += &format!("ALTER TABLE t ADD {name} {of_type} DEFAULT {default};");
    }
    // A table that is made now has other column numbers than its parent has.
    sql += match kind {
        0 => "CREATE TABLE t2 PARTITION OF rest FOR VALUES IN (2);",
        1 => "CREATE TABLE child (extra text) INHERITS (t);",
        _ => "",
    };
    sql += &insert(rng, if kind == 1 { "child" } else { "t" }, &columns, 3, rows / 2);
    sql += "DELETE FROM t WHERE medium % 11 = 0; UPDATE t SET small = 3 WHERE medium % 13 = 0;";
    sql + KEYED + "GRANT SELECT ON t, keyed TO reader; ANALYZE;"
}

/// A table that has no constraints, and duplicates and NULLs, until [`CONSTRAIN`] is run.
const KEYED: &str = "DROP TABLE IF EXISTS keyed CASCADE;
    CREATE TABLE keyed WITH (fillfactor = 40) AS
    SELECT i AS n, i % 100 AS id, nullif(i % 10, 0) AS shop, i % 100 / 10 AS number, ARRAY[i % 2, 1] AS tags
    FROM generate_series(1, 300) AS i;";

/// Makes the keys of `keyed` unique. An older snapshot still sees the rows that were not.
pub const CONSTRAIN: &str =
    "DELETE FROM keyed WHERE n > 100; UPDATE keyed SET shop = 0 WHERE shop IS NULL;
    ALTER TABLE keyed ADD PRIMARY KEY (id), ADD UNIQUE (shop, number), ALTER shop SET NOT NULL;";

/// Gives `t` indexes of several kinds, which serve many of the random conditions.
pub const INDEXES: &str = "CREATE INDEX ON t (small, at); CREATE INDEX ON t (medium) WHERE flag; CREATE INDEX ON t (flag);
    CREATE INDEX ON t (large); CREATE INDEX ON t (upper(word)); CREATE INDEX ON t (domained); CREATE INDEX ON t (real);
    CREATE INDEX ON t (cased); CREATE INDEX ON t (feeling); CREATE INDEX ON t (amount); CREATE INDEX ON t (padded);
    CREATE INDEX ON t USING hash (word); CREATE INDEX ON t USING spgist (word);
    CREATE INDEX ON t USING brin (at) WITH (pages_per_range = 1);";

/// Tells the planner to expect few groups in `t`, so that it chooses the node, which must then flush.
pub fn understate_groups() -> String {
    let mut sql = String::new();
    for [name, ..] in COLUMNS {
        sql +=
            &format!("ALTER TABLE t ALTER {name} SET (n_distinct = 2, n_distinct_inherited = 2);");
        for table in ["t0", "t1", "t2", "child"] {
            sql += &format!("ALTER TABLE IF EXISTS {table} ALTER {name} SET (n_distinct = 2);");
        }
    }
    sql + "ANALYZE;"
}

fn insert(rng: &mut Rng, table: &str, columns: &[[&str; 4]], parts: u8, rows: usize) -> String {
    let names: Vec<_> = columns.iter().map(|[name, ..]| *name).collect();
    let has_nulls = rng.u8(..4) > 0;
    let value = |[_, _, value, _]: &[&str; 4]| {
        let share = if has_nulls { choose(rng, &[0.0, 0.0, 0.01, 0.4]) } else { 0.0 };
        format!("CASE WHEN random() >= {share} THEN {value} END")
    };
    format!(
        "INSERT INTO {table} (part, {}) SELECT i % {parts}, {} FROM generate_series(1, {rows}) AS i,
         (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 300) AS n) AS v (incompressible);",
        names.join(", "),
        columns.iter().map(value).collect::<Vec<_>>().join(", "),
    )
}
