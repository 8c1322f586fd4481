//! Subqueries of every kind. Those that run for each row can use an index, so that they are quick.

use super::Generator;

const CONDITIONS: &[&str] = &[
    // These run once.
    "medium > (SELECT avg(n) FROM u)",
    "small <= (SELECT bucket FROM u WHERE n = 3 * @)",
    "word = (SELECT min(label) FROM u)",
    "small = (SELECT n FROM u WHERE false)",
    "EXISTS (SELECT FROM u WHERE bucket = @)",
    "small = ANY (ARRAY(SELECT DISTINCT bucket FROM u))",
    "(small, medium) < (SELECT bucket, n FROM u WHERE n = 300)",
    "medium < (SELECT approx_count_distinct(n % 900) FROM wide WHERE n > @)",
    "small < (WITH c AS MATERIALIZED (SELECT bucket FROM u) SELECT max(bucket) - 2 FROM c)",
    // These can be hashed. Directly under WHERE, some become joins.
    "medium IN (SELECT n FROM u)",
    "medium NOT IN (SELECT n FROM u WHERE bucket <> @)",
    "small NOT IN (SELECT maybe FROM u)",
    "word IN (SELECT label FROM u)",
    "(small, word) IN (SELECT bucket, label FROM u)",
    "(small, medium) NOT IN (SELECT maybe, n FROM u WHERE n < 30)",
    "EXISTS (SELECT FROM u WHERE u.n = t.medium)",
    "EXISTS (SELECT FROM u WHERE u.unindexed = t.medium)",
    "NOT EXISTS (SELECT FROM u WHERE u.unindexed = t.medium AND u.bucket = t.small)",
    "medium IN (WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 7 FROM r WHERE n < 900) TABLE r)",
    // These cannot.
    "small > ANY (SELECT bucket FROM u WHERE n < 9)",
    "small <= ALL (SELECT maybe FROM u WHERE n IN (3, 6, 9))",
    "small < ALL (SELECT bucket FROM u WHERE u.n = t.medium)",
    "EXISTS (SELECT FROM u WHERE u.n > t.medium AND u.n < t.medium + 2)",
    "small = (SELECT bucket FROM u WHERE u.n = t.medium)",
    "(small, word) >= (SELECT bucket, label FROM u WHERE u.n = t.medium)",
    "EXISTS (SELECT FROM unnest(t.list) AS e, LATERAL (SELECT e + t.small OFFSET 0) AS s (x) WHERE x > 2)",
    "EXISTS (SELECT FROM u WHERE u.n = t.medium AND u.bucket IN (SELECT abs(t.small)))",
    "(SELECT t.flag)",
];

/// These have workers of their own. The last leaves them running when it has its row.
const PARALLEL_CONDITIONS: &[&str] = &[
    "medium < (SELECT count(*) FROM wide WHERE n % 3 = 0)",
    "medium NOT IN (SELECT n FROM wide WHERE n % 5 = @)",
    "small < (SELECT sign(n)::integer FROM wide WHERE n % 2 = 0 LIMIT 1)",
];

const VALUES: &[&str] = &[
    "(SELECT max(bucket) FROM u)",
    "small + (SELECT count(*) FROM u WHERE bucket = @)",
    "word || (SELECT max(label) FROM u)",
    "(SELECT label FROM u WHERE u.n = t.medium)",
    "(SELECT t.small + @)",
    "ARRAY(SELECT bucket FROM u WHERE u.n BETWEEN t.small AND t.small + 6 ORDER BY n)",
    "(medium IN (SELECT n FROM u))",
    "EXISTS (SELECT FROM u WHERE u.unindexed = t.medium)",
    "(small > ALL (SELECT bucket FROM u WHERE n < 6))",
];

const GROUP_CONDITIONS: &[&str] = &[
    "count(*) > (SELECT min(bucket) + @ FROM u)",
    "count(*) NOT IN (SELECT n FROM u)",
    "approx_count_distinct(medium) > ANY (SELECT n FROM u WHERE n < 9)",
    "EXISTS (SELECT FROM u WHERE u.n >= max(t.medium) AND u.n < max(t.medium) + 2) OR count(*) > 9",
    "(SELECT count(t.flag)) > 1",
];

pub(super) fn condition(generator: &mut Generator) -> String {
    if generator.one_in(8) {
        generator.needs_workers = true;
        return generator.pick(PARALLEL_CONDITIONS);
    }
    generator.pick(CONDITIONS)
}

pub(super) fn value(generator: &mut Generator) -> String {
    generator.pick(VALUES)
}

/// A condition for HAVING.
pub(super) fn group_condition(generator: &mut Generator) -> String {
    generator.pick(GROUP_CONDITIONS)
}
