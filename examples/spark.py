"""Spark counts a month's history, PostgreSQL adds today's rows, and Spark reads the result back.

`make spark` runs this with a private server, which psql reaches, and a local Spark.
"""

import subprocess
import tempfile

from pyspark.sql import SparkSession


def psql(script: str) -> str:
    command = ["psql", "-XqAt", "-v", "ON_ERROR_STOP=1"]
    return subprocess.check_output(command, input=script, text=True).strip()


def count_a_month(spark: SparkSession) -> None:
    # Thirty days of hits, from visitors 0 to 299,999.
    spark.sql("""
        CREATE TEMPORARY VIEW history AS
        SELECT date_add(DATE '2026-01-01', int(id % 30)) AS day, 'visitor ' || id DIV 10 AS visitor
        FROM range(3000000)
    """)
    days = spark.sql("SELECT day, hex(hll_sketch_agg(visitor)) FROM history GROUP BY day").collect()
    rows = "".join(f"{day},\\x{sketch}\n" for day, sketch in days)
    print(f"Spark made {len(days)} daily sketches.")

    # Today has visitors 280,000 to 319,999, so half of them have been here before.
    count, month = psql(f"""
        CREATE EXTENSION hyperbit;
        CREATE TABLE imported (day date, bytes bytea);
        COPY imported FROM STDIN CSV;\n{rows}\\.
        CREATE TABLE daily AS SELECT day, sketch_from_datasketches(bytes) AS visitors FROM imported;

        CREATE TABLE hits AS SELECT 'visitor ' || i AS visitor FROM generate_series(280000, 319999) AS i;
        INSERT INTO daily SELECT '2026-01-31', datasketches_agg(visitor) FROM hits;

        SELECT cardinality(month), encode(sketch_to_datasketches(month), 'hex')
        FROM (SELECT sketch_union_agg(visitors) FROM daily) AS united (month);
    """).split("|")
    print(f"PostgreSQL counts {count} visitors in the month, of 320000.")

    # Uniting the history with the month again adds no visitor.
    query = """
        SELECT hll_sketch_estimate(unhex(:month)),
               hll_sketch_estimate(hll_union(unhex(:month), hll_sketch_agg(visitor)))
        FROM history
    """
    alone, with_history = spark.sql(query, {"month": month}).collect()[0]
    print(f"Spark reads {alone} from PostgreSQL's sketch, and {with_history} with its own too.")
    if alone != with_history or abs(alone / 320000 - 1) > 0.05:
        raise SystemExit("Those counts should be equal, and within 5 % of the truth.")


with tempfile.TemporaryDirectory() as warehouse:
    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.warehouse.dir", warehouse)
        .getOrCreate()
    )
    count_a_month(session)
    session.stop()
