//! Random roll-ups of the table `log`, queries of it, and changes to it.

use fastrand::Rng;

/// The rows lie in the four weeks around the nights when clocks go back in Europe and in America.
pub const SCHEMA: &str = "
    CREATE TYPE entry AS (at timestamptz, site int, kind text, visitor bigint, amount int, price numeric, big bigint,
                          ms float8, paid boolean);
    CREATE FUNCTION moment(fraction float8) RETURNS timestamptz IMMUTABLE
    RETURN to_timestamp(1792281600 + round(fraction * 28 * 96) * 900);
    CREATE FUNCTION entries(count int, first float8, last float8) RETURNS SETOF entry LANGUAGE sql AS $$
        SELECT moment(first + random() * (last - first)) + (ARRAY[0, 0, -1e-6, 1e-3, 307])[1 + 4 * random()] * interval '1 s',
               nullif((3 * random())::int, 0), (ARRAY['a', 'b', 'C', NULL])[1 + 3 * random()],
               nullif((5000 * random())::bigint / 2 * 2 % 4900, 0), nullif((20 * random())::int - 5, 7),
               round((9 * random())::numeric, (2 * random())::int), (random() * 9e18)::bigint,
               (random() * 800)::int / 8.0, nullif((2 * random())::int, 2)::boolean
        FROM generate_series(1, count) $$;
    CREATE FUNCTION on_histories(statement text) RETURNS void LANGUAGE plpgsql AS $$
    DECLARE
        name text;
    BEGIN
        FOR name IN SELECT rollup FROM hyperbit_rollups WHERE keeps_history LOOP
            EXECUTE format(statement, name);
        END LOOP;
    END $$;
    CREATE TABLE sites AS SELECT i % 4 AS site, 'owner ' || i % 3 AS owner FROM generate_series(0, 5) AS i";

const ZONES: [&str; 7] = [
    "UTC",
    "Europe/Berlin",
    "America/Chicago",
    "Asia/Kolkata",
    "Asia/Kathmandu",
    "America/St_Johns",
    "Australia/Lord_Howe",
];

/// In these and in what follows, `@` stands for a zone, `#` for a moment and `~` for a site.
const OWN_BUCKETS: [&str; 8] = [
    "date_trunc('hour', at)",
    "date_trunc('hour', at)",
    "date_trunc('hour', at AT TIME ZONE '@')",
    "date_bin('30 min', at, '2000-01-01 00:00Z')",
    "at::date",
    "date_trunc('day', at, '@')",
    "to_char(at, 'YYYY-MM-DD HH24')",
    "date_trunc('week', at)",
];

const KEYS: [&str; 14] = [
    "at::date",
    "date_trunc('hour', at)",
    "date_trunc('month', at)",
    "date_trunc('week', at + interval '1 day')",
    "to_char(date_trunc('day', at AT TIME ZONE '@'), 'YYYY-MM-DD')",
    "date_trunc('day', at, '@')",
    "extract(dow FROM at AT TIME ZONE '@') || ':' || to_char(at AT TIME ZONE '@', 'HH24')",
    "floor(extract(epoch FROM at) / 5400)",
    "CASE WHEN site = 1 AND at < # THEN 'early' ELSE kind END",
    "site",
    "site",
    "site % 2",
    "kind",
    "upper(kind)",
];

const CONDITIONS: [&str; 15] = [
    "at >= #",
    "at > #",
    "at < #",
    "at BETWEEN # AND # + interval '9 days' - interval '1 ms'",
    "at >= #::date",
    "at < now() - (now() - #)",
    "(at < # OR at > #)",
    "(at AT TIME ZONE '@')::date <> '2026-11-01'",
    "at IS NOT NULL",
    "site = ~",
    "site = (SELECT ~)",
    "site IN (1, ~)",
    "(site IS NULL OR at > #)",
    "kind = 'a'",
    "6 / site > 2",
];

/// A roll-up has all of these.
const STATES: &str = "count(*), hyperbit_agg(visitor) AS a, hll_agg(kind, 9) AS b, sum(amount) AS c, avg(price) AS d,
    sum(big) AS e, avg(ms) AS f, min(price) AS g, max(kind) AS h, count(*) FILTER (WHERE paid) AS i";

const AGGREGATES: [&str; 24] = [
    "count(*)",
    "count(DISTINCT visitor)",
    "approx_count_distinct(visitor)",
    "md5(hyperbit_agg(visitor)::bytea)",
    "md5(hyperbit_agg(visitor, 6)::bytea)",
    "md5(hll_agg(visitor, 10)::bytea)",
    "md5(hll_agg(kind, 5)::bytea)",
    "count(amount)",
    "sum(amount)",
    "avg(amount)",
    "sum(price)",
    "avg(price)",
    "sum(big)",
    "avg(big)",
    "avg(ms)",
    "sum(ms)",
    "trim_scale(min(price))",
    "max(kind)",
    "count(*) FILTER (WHERE paid)",
    "count(*) FILTER (WHERE paid AND site = ~)",
    "md5((hyperbit_agg(visitor, 8) FILTER (WHERE at > #))::bytea)",
    "count(site)",
    "avg(site)",
    "approx_count_distinct(site)",
];

/// Each `^` is a fraction of the four weeks.
const WRITES: [&str; 9] = [
    "INSERT INTO log SELECT * FROM entries(40, 0, 1)",
    "INSERT INTO log SELECT * FROM entries(3, ^, ^)",
    "INSERT INTO log (at, site, visitor) VALUES (NULL, ~, 1), ('infinity', ~, 2), ('-infinity', ~, 3)",
    "INSERT INTO log (at, site, price) VALUES (#, ~, 'NaN'), (#, ~, 'Infinity')",
    "DELETE FROM log WHERE at::date = #::date AND site = ~ AND amount < 0",
    "DELETE FROM log WHERE at = #",
    "UPDATE log SET at = at + interval '10 min' WHERE at = #",
    "UPDATE log SET amount = NULL, visitor = visitor + 1, price = round(price) WHERE at = #",
    "UPDATE log SET site = ~, at = # WHERE at = #",
];

const UPKEEP: [&str; 22] = [
    "CALL hyperbit_refresh()",
    "CALL hyperbit_refresh()",
    "SELECT hyperbit_check_rollup(rollup) FROM hyperbit_rollups",
    "SELECT hyperbit_rebuild_rollup(rollup, 'true') FROM hyperbit_rollups",
    "SELECT hyperbit_rebuild_rollup(rollup, 'true') FROM hyperbit_rollups",
    "SELECT hyperbit_rebuild_rollup(rollup, 'site = ~') FROM hyperbit_rollups",
    "DELETE FROM log WHERE at < moment(^ / 4) AND at > '-infinity'",
    "SET LOCAL session_replication_role = replica; INSERT INTO log SELECT * FROM entries(2, ^, ^)",
    "ALTER TABLE log DISABLE TRIGGER USER; INSERT INTO log SELECT * FROM entries(2, ^, ^);
     UPDATE log SET at = at + interval '10 min', amount = NULL, price = price + 1 WHERE at = #;
     ALTER TABLE log ENABLE TRIGGER USER; SELECT hyperbit_check_rollup('first')",
    "SET LOCAL hyperbit.deletes_prune = off; DELETE FROM log WHERE at::date = #::date AND amount > 9",
    "SELECT on_histories($$DELETE FROM %I WHERE site = ~ AND hashtext(bucket::text) %% 9 = 0$$)",
    "SELECT on_histories($$INSERT INTO %1$I (bucket, site, count) SELECT bucket, ~, count FROM %1$I WHERE hashtext(bucket::text) %% 40 = ~$$)",
    "SELECT hyperbit_alter_rollup(rollup, query) FROM hyperbit_rollups WHERE rollup = 'first'::regclass",
    "SELECT hyperbit_alter_rollup(rollup, replace(query, 'FROM', ', sum(site) AS extra~ FROM'))
     FROM hyperbit_rollups WHERE rollup = 'second'::regclass AND query NOT LIKE '%extra%'",
    "SELECT hyperbit_alter_rollup(rollup, replace(query, 'amount)', 'amount + 0)'))
     FROM hyperbit_rollups WHERE rollup = 'third'::regclass",
    "ALTER TABLE log ALTER kind TYPE varchar; ALTER TABLE log ALTER kind TYPE text",
    "DO $$DECLARE query text := (SELECT r.query FROM hyperbit_rollups AS r WHERE rollup = 'third'::regclass); BEGIN
         PERFORM hyperbit_drop_rollup('third');
         PERFORM hyperbit_create_rollup('third', query, with_data => false);
         PERFORM hyperbit_rebuild_rollup('third', 'site = ~');
     END$$",
    "VACUUM FULL log",
    "ANALYZE log",
    // The rest are for a partitioned table.
    "TRUNCATE log1",
    "ALTER TABLE log DETACH PARTITION log2; DELETE FROM log2 WHERE amount = ~;
     ALTER TABLE log ATTACH PARTITION log2 FOR VALUES FROM ('2026-10-25 00:40Z') TO ('2026-11-02 00:00Z')",
    "DROP TABLE log1; CREATE TABLE log1 AS SELECT * FROM entries(200, 0.02, 0.2);
     ALTER TABLE log ATTACH PARTITION log1 FOR VALUES FROM ('2026-10-01 00:00Z') TO ('2026-10-25 00:40Z')",
];

/// Writes random SQL for one table.
pub struct Script {
    rng: Rng,
    is_partitioned: bool,
}

impl Script {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), is_partitioned: seed.is_multiple_of(2) }
    }

    /// Returns a script that goes its own way, for another session.
    pub fn fork(&mut self) -> Self {
        Self { rng: self.rng.fork(), ..*self }
    }

    pub fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }

    /// Chooses a template, and fills in its blanks.
    fn pick(&mut self, templates: &[&str]) -> String {
        let rng = &mut self.rng;
        let (template, zone) =
            (templates[rng.usize(..templates.len())], ZONES[rng.usize(..ZONES.len())]);
        let fill = |blank: char| match blank {
            '@' => zone.into(),
            '#' => format!("moment({})", rng.f64()),
            '^' => rng.f64().to_string(),
            '~' => rng.u8(1..4).to_string(),
            other => other.to_string(),
        };
        template.chars().map(fill).collect()
    }

    fn some(&mut self, templates: &[&str], counts: std::ops::RangeInclusive<usize>) -> Vec<String> {
        (0..self.rng.usize(counts)).map(|_| self.pick(templates)).collect()
    }

    pub fn set_zone(&mut self) -> String {
        self.pick(&["SET LOCAL timezone = '@'"])
    }

    /// Makes the table and three roll-ups.
    pub fn table(&mut self) -> String {
        let mut sql = format!("SELECT setseed({}); CREATE TABLE log (LIKE entry)", self.rng.f64());
        if self.is_partitioned {
            sql += " PARTITION BY RANGE (at);
                CREATE TABLE log1 PARTITION OF log FOR VALUES FROM ('2026-10-01 00:00Z') TO ('2026-10-25 00:40Z');
                CREATE TABLE log2 PARTITION OF log FOR VALUES FROM ('2026-10-25 00:40Z') TO ('2026-11-02 00:00Z');
                CREATE TABLE log3 PARTITION OF log DEFAULT";
        }
        sql +=
            &self.pick(&[";", "; CREATE INDEX ON log (at);", "; CREATE INDEX ON log (site, at);"]);
        sql += "INSERT INTO log SELECT * FROM entries(4000, 0, 1);";
        for name in ["first", "second", "third"] {
            let (zone, bucket, keeps_history) =
                (self.set_zone(), self.pick(&OWN_BUCKETS), !self.one_in(3));
            let (condition, keys) = match name {
                "first" => (String::new(), "site, kind"),
                _ => (self.pick(&["", "WHERE kind = 'a'", "WHERE site > 0"]), "site"),
            };
            sql += &format!(
                "{zone}; SELECT hyperbit_create_rollup('{name}', $$SELECT {bucket} AS bucket, {keys}, {STATES} FROM log
                 {condition} GROUP BY 1, {keys}$$, {keeps_history});"
            );
        }
        sql + "ANALYZE"
    }

    /// Returns a query of the table.
    pub fn query(&mut self) -> String {
        let (mut keys, aggregates) =
            (self.some(&KEYS, 0..=2), self.some(&AGGREGATES, 1..=3).join(", "));
        let conditions =
            [vec!["true".into()], self.some(&CONDITIONS, 0..=3)].concat().join(" AND ");
        let from = match self.one_in(10) {
            true => {
                keys.push("owner".into());
                "log JOIN sites USING (site)"
            }
            false => "log",
        };
        let outputs: String = keys.iter().map(|key| format!("{key}, ")).collect();
        let groups = match keys.join(", ") {
            _ if keys.is_empty() => String::new(),
            list if self.one_in(8) => format!("GROUP BY ROLLUP ({list})"),
            list if self.one_in(8) => format!("GROUP BY {list} HAVING count(*) > 2"),
            list => format!("GROUP BY {list}"),
        };
        let query = format!("SELECT {outputs}{aggregates} FROM {from} WHERE {conditions} {groups}");
        match self.rng.u8(..12) {
            0 => format!("WITH q AS MATERIALIZED ({query}) SELECT *, count(*) OVER () FROM q"),
            1 => format!(
                "SELECT s, (SELECT ROW({aggregates})::text FROM log WHERE site = s AND {conditions}) FROM generate_series(1, 2) AS s"
            ),
            _ => query,
        }
    }

    /// Returns the body of a PREPARE, which takes [`Self::arguments`].
    pub fn prepared(&mut self) -> String {
        let key =
            self.pick(&["date_trunc('day', at, $4)", "(at AT TIME ZONE $4)::date", "at::date"]);
        format!(
            "(int, timestamptz, timestamptz, text) AS SELECT {key}, count(*), count(DISTINCT visitor), sum(price)
             FROM log WHERE site = $1 AND at BETWEEN $2 AND $3 GROUP BY 1"
        )
    }

    pub fn arguments(&mut self) -> String {
        self.pick(&["(~, moment(^ / 2), moment(0.5 + ^ / 2), '@')"])
    }

    pub fn write(&mut self) -> String {
        self.pick(&WRITES)
    }

    pub fn upkeep(&mut self) -> String {
        self.pick(&UPKEEP[..UPKEEP.len() - if self.is_partitioned { 0 } else { 3 }])
    }
}
