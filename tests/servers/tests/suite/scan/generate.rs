//! Random tables, and random queries of them.

use fastrand::Rng;

pub const TYPES: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy');
    CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
    CREATE FUNCTION pick(n integer) RETURNS integer LANGUAGE sql RETURN floor(random() * n)::integer;
    DO $$ BEGIN
        CREATE COLLATION folded (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    EXCEPTION WHEN feature_not_supported THEN
        CREATE COLLATION folded FROM \"C\";
    END $$";

/// Each column's name, type, value in row `i`, and a default.
const COLUMNS: [[&str; 4]; 17] = [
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

pub const ZONES: [&str; 5] = [
    "UTC",
    "America/St_Johns",
    "Asia/Kathmandu",
    "America/New_York",
    "AAA3:07BBB,M3.2.0/0:01,M11.1.0/0:01",
];

/// Each key, and how to show it so that equal keys look the same.
const KEYS: [[&str; 2]; 27] = [
    ["flag", "#"],
    ["small", "#"],
    ["medium", "#"],
    ["domained", "#"],
    ["word", "#"],
    ["word::varchar", "#"],
    ["padded", "#"],
    ["cased", "lower(# COLLATE \"C\")"],
    ["long", "md5(#)"],
    ["id", "#"],
    ["amount", "trim_scale(#)"],
    ["real", "# + 0"],
    ["feeling", "#"],
    ["list", "#"],
    ["medium % 10", "#"],
    ["upper(word)", "#"],
    ["date_trunc('month', day)", "#"],
    ["coalesce(day, '2000-01-01') > '2010-11-01'", "#"],
    ["at::date", "#"],
    ["date_trunc('day', at)", "#::date"],
    ["date_trunc('hour', at)", "#"],
    ["date_trunc('day', at, 'America/St_Johns')", "#"],
    ["(at AT TIME ZONE 'America/St_Johns')::date", "#"],
    ["extract(hour FROM at)::integer", "#"],
    ["date_bin('7 minutes', at, '2000-01-01 00:00:13Z')", "#"],
    ["date_trunc('minute', local)::date", "#"],
    ["date_part('minute', local)", "#"],
];

const CONDITIONS: [&str; 35] = [
    "flag",
    "NOT flag",
    "small >= 0",
    "2 > small",
    "small <> 1",
    "small = (SELECT 1)",
    "small < medium",
    "medium BETWEEN -500 AND 1200",
    "medium <= 5000000000",
    "large > -9223372036854775808",
    "large < 0 AND large >= -8000000000000000000",
    "domained > 10",
    "word = 'a'",
    "word IN ('a', 'bb', 'c0', 'aaaaaaaaa')",
    "word LIKE 'b%' OR small IS NULL",
    "word NOT IN ('a', 'aa', 'bbbbbbb', 'cccccccc')",
    "word::varchar IN ('a', 'b', NULL)",
    "word <> ANY ('{a,b}')",
    "word = ALL ('{}')",
    "upper(word) <> 'AA'",
    "small IN (-4, 0, 3, 70000)",
    "medium % 5 = -1",
    "padded IN ('x', 'xx ')",
    "cased IN ('ab', 'CD')",
    "cased = 'ab'",
    "long <> repeat('ab', 3000)",
    "id IS NOT NULL",
    "amount IS NULL",
    "real < 2",
    "feeling > 'sad'",
    "day < current_date - 1",
    "at >= date '2010-11-07'",
    "at::date = '2010-11-06'",
    "local > localtimestamp - interval '200 years'",
    "CASE WHEN small <> 0 THEN 12 / small > 3 END",
];

const OTHER_AGGREGATES: [&str; 15] = [
    "count(*)",
    "count(long)",
    "sum(small)",
    "sum(large)",
    "avg(medium)",
    "avg(large)",
    "trim_scale(sum(amount #))",
    "min(word)",
    "md5(max(long #))",
    "max(at)",
    "min(list)",
    "max(feeling)",
    "bool_and(flag)",
    "stddev(medium)",
    "sum(at - '2010-01-01')",
];

fn choose<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

/// Makes the table `t`: plain, partitioned, or with a child. Its columns are in any order and have
/// gaps where others were dropped. Some came after the first rows, and some rows have changed since.
pub fn table(rng: &mut Rng) -> String {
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
    sql += &insert(rng, "t", &columns[..early], 2);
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
    sql += &insert(rng, if kind == 1 { "child" } else { "t" }, &columns, 3);
    sql += "DELETE FROM t WHERE medium % 11 = 0; UPDATE t SET small = 3 WHERE medium % 13 = 0;";
    // The planner is told to expect few groups, so that it chooses the node, which must then flush.
    for [name, ..] in columns {
        sql +=
            &format!("ALTER TABLE t ALTER {name} SET (n_distinct = 2, n_distinct_inherited = 2);");
        for table in ["t0", "t1", "t2", "child"] {
            sql += &format!("ALTER TABLE IF EXISTS {table} ALTER {name} SET (n_distinct = 2);");
        }
    }
    sql + "ANALYZE"
}

fn insert(rng: &mut Rng, table: &str, columns: &[[&str; 4]], parts: u8) -> String {
    let names: Vec<_> = columns.iter().map(|[name, ..]| *name).collect();
    let has_nulls = rng.u8(..4) > 0;
    let value = |[_, _, value, _]: &[&str; 4]| {
        let share = if has_nulls { choose(rng, &[0.0, 0.0, 0.01, 0.4]) } else { 0.0 };
        format!("CASE WHEN random() >= {share} THEN {value} END")
    };
    format!(
        "INSERT INTO {table} (part, {}) SELECT i % {parts}, {} FROM generate_series(1, 2500) AS i,
         (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 300) AS n) AS v (incompressible);",
        names.join(", "),
        columns.iter().map(value).collect::<Vec<_>>().join(", "),
    )
}

fn conditions(rng: &mut Rng, most: usize) -> Option<String> {
    let chosen = rng.choose_multiple(CONDITIONS, most);
    let chosen: Vec<_> = chosen[..rng.usize(..=most)].iter().map(|it| format!("({it})")).collect();
    (!chosen.is_empty()).then(|| chosen.join(" AND "))
}

fn sketch(rng: &mut Rng) -> String {
    let [a, b] = [(); 2].map(|()| choose(rng, &COLUMNS)[0]);
    let function = choose(
        rng,
        &["hyperbit_agg", "hyperbit_agg", "hll_agg", "approx_count_distinct", "pghll_agg"],
    );
    let value = match rng.u8(..6) {
        0 if function != "pghll_agg" => format!("ROW({a}, 'and', {b}, at::date)"),
        1 => choose(rng, &KEYS)[0].to_owned(),
        _ => a.to_owned(),
    };
    format!("{function}({value}{})", choose(rng, &["", "", ", 4", ", 9", ", 11", ", (SELECT 7)"]))
}

pub fn query(rng: &mut Rng) -> String {
    let count = rng.usize(..4);
    let keys = rng.choose_multiple(KEYS, count);
    let mut outputs: Vec<_> =
        keys.iter().map(|[key, shown]| shown.replace('#', &format!("({key})"))).collect();
    for index in 0..rng.usize(1..5) {
        let call = if index == 0 || rng.bool() {
            sketch(rng)
        } else {
            choose(rng, &OTHER_AGGREGATES).to_owned()
        };
        let filter = conditions(rng, 2).filter(|_| rng.bool());
        let filter = filter.map(|it| format!(" FILTER (WHERE {it})")).unwrap_or_default();
        outputs.push(if call.contains('#') {
            call.replace(" #)", &format!("){filter}"))
        } else {
            call + &filter
        });
    }
    let mut query = format!("SELECT {} FROM t", outputs.join(", "));
    query.extend(conditions(rng, 2).map(|it| format!(" WHERE {it}")));
    if !keys.is_empty() {
        query += &format!(
            " GROUP BY {}",
            keys.iter().map(|[key, _]| *key).collect::<Vec<_>>().join(", ")
        );
    }
    query + choose(rng, &["", "", " HAVING count(*) > 2"])
}
