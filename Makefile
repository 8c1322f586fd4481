# `make demo` and `make test` install what is missing, and use private, throw-away servers.

PG_CONFIG ?= $(or $(shell command -v pg_config),/usr/lib/postgresql/15/bin/pg_config)
PG_MAJOR := $(or $(shell $(PG_CONFIG) --version 2>/dev/null | sed -E 's/^[^0-9]*([0-9]+).*/\1/'),15)
VERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" hyperbit.control)

export PG_CONFIG

CARGO_TARGET_DIR ?= target
export CARGO_TARGET_DIR
LIBRARY := $(CARGO_TARGET_DIR)/pg$(PG_MAJOR)/hyperbit.so
SOURCES := $(shell find src core/src pg/src -type f) Cargo.toml Cargo.lock core/Cargo.toml pg/Cargo.toml
PGRX := PGRX_PG_CONFIG_PATH="$$(command -v $(PG_CONFIG))"
EXTENSION := --locked --release -p hyperbit --no-default-features --features pg$(PG_MAJOR)
# The releases of PostgreSQL that scripts/servers.sh can fetch, beside the system's own.
FETCHED := 16 17 18
FETCHED_CONFIG = PG_CONFIG="$$(scripts/servers.sh pg$*)"
LAHMAN := LAHMAN_DIR="$$(scripts/download.sh lahman)"
DATASKETCHES := DATASKETCHES_DIR="$$(scripts/download.sh datasketches)"
LINTER := PYTHONPATH="$$(scripts/download.sh linters)" python3 -m
BENCH := cargo run --locked --release -q -p hyperbit-bench --bin

.PHONY: all install uninstall package deps demo psql flights baseball projection shards spark \
	test lint lint-extension test-core test-misuse test-sql test-servers test-package \
	test-assertions installcheck test-citus test-timescale fuzz soak \
	$(FETCHED:%=fetch-pg%) $(FETCHED:%=test-pg%) $(FETCHED:%=package-pg%) \
	bench bench-sql bench-core bench-app bench-planner bench-shards bench-citus accuracy calibration
.NOTPARALLEL:

all: $(LIBRARY)

$(LIBRARY): $(SOURCES)
	@scripts/deps.sh build $(PG_MAJOR)
	$(PGRX) cargo build $(EXTENSION)
	install -D $(CARGO_TARGET_DIR)/release/libhyperbit.so $@

install: $(LIBRARY)
	@scripts/install.sh $(LIBRARY) $(VERSION) \
		"$(DESTDIR)$$($(PG_CONFIG) --pkglibdir)" "$(DESTDIR)$$($(PG_CONFIG) --sharedir)"

uninstall:
	rm -f "$(DESTDIR)$$($(PG_CONFIG) --pkglibdir)/hyperbit.so" \
		"$(DESTDIR)$$($(PG_CONFIG) --sharedir)"/extension/hyperbit.control \
		"$(DESTDIR)$$($(PG_CONFIG) --sharedir)"/extension/hyperbit--*.sql

package: $(LIBRARY)
	@scripts/deps.sh test $(PG_MAJOR)
	@scripts/package.sh $(LIBRARY) $(PG_MAJOR) $(VERSION)

$(FETCHED:%=package-pg%): package-pg%: fetch-pg%
	$(MAKE) $(FETCHED_CONFIG) package

deps: $(LIBRARY)
	@scripts/deps.sh test $(PG_MAJOR)

$(FETCHED:%=fetch-pg%): fetch-pg%:
	@scripts/servers.sh pg$* >/dev/null

# Examples

demo: $(LIBRARY)
	@scripts/with-server.sh psql -Xq -v ON_ERROR_STOP=1 -f examples/demo.sql

psql: $(LIBRARY)
	@scripts/with-server.sh sh -c "psql -Xqc 'CREATE EXTENSION hyperbit' && psql"

flights: deps
	@scripts/with-server.sh psql -Xq -v ON_ERROR_STOP=1 -f examples/flights.sql \
		<"$$(scripts/download.sh flights)"

baseball: deps
	@data="$$(scripts/download.sh lahman)" && \
		scripts/with-server.sh psql -Xq -v ON_ERROR_STOP=1 -v data="$$data" -f examples/baseball.sql

projection: $(LIBRARY)
	@scripts/with-server.sh psql -Xq -v ON_ERROR_STOP=1 -f examples/projection.sql

shards: $(LIBRARY)
	@examples/shards/run.sh

spark: deps
	@scripts/deps.sh spark $(PG_MAJOR)
	@PYTHONPATH="$$(scripts/download.sh pyspark)" SPARK_LOCAL_IP=127.0.0.1 \
		scripts/with-server.sh python3 examples/spark.py

# Tests

test: lint test-core test-misuse test-sql test-servers test-package

lint: lint-extension
	cargo fmt --all --check
	rustfmt --edition 2024 --check pg/tests/misuse/*.rs
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --locked --workspace --exclude hyperbit --exclude hyperbit-pg --all-features --all-targets -- -D warnings
	cargo clippy --locked --manifest-path fuzz/Cargo.toml --all-targets -- -D warnings
	shellcheck -x .ci/run scripts/*.sh examples/*/*.sh tests/*.sh
	$(LINTER) ruff check --no-cache examples tests
	$(LINTER) ruff format --no-cache --check examples tests
	$(LINTER) mypy --cache-dir $(CARGO_TARGET_DIR)/mypy examples/*.py tests/servers/*.py

lint-extension: deps
	$(PGRX) cargo clippy $(EXTENSION) -p hyperbit-pg --all-targets -- -D warnings

test-core:
	cargo test --locked -p hyperbit-core --all-features

test-misuse: $(LIBRARY)
	$(PGRX) tests/misuse.sh $(EXTENSION)

test-sql: deps
	scripts/with-server.sh tests/regress.sh $(ONLY)

test-servers: deps
	FLIGHTS_CSV="$$(scripts/download.sh flights)" $(LAHMAN) $(DATASKETCHES) scripts/with-install.sh \
		cargo test --locked -p hyperbit-tests -- $(ONLY)

test-package: package
	tests/package.sh $(PG_MAJOR) $(VERSION)
	cargo package --locked --allow-dirty -p hyperbit-core

# The same tests on another release and, if it is a later one, pg_upgrade from this server to it.
$(FETCHED:%=test-pg%): test-pg%: deps fetch-pg%
	$(MAKE) $(FETCHED_CONFIG) lint-extension test-sql test-servers package
	$(FETCHED_CONFIG) tests/package.sh $* $(VERSION) from_package from_tarball
	if [ $(PG_MAJOR) -ge $* ]; then echo "Not running pg_upgrade: this server is no older."; else \
		scripts/with-install.sh --as OLD_BINDIR env $(FETCHED_CONFIG) scripts/with-install.sh \
		cargo test --locked -p hyperbit-tests -- --ignored major_upgrade; fi

# The same library and tests, on a PostgreSQL 15 that is built with --enable-cassert.
test-assertions: deps
	@scripts/servers.sh assertions >/dev/null
	$(MAKE) PG_CONFIG="$$(scripts/servers.sh assertions)" test-sql test-servers

# The SQL tests on a running server that psql reaches, after `make install`, as with PGXS.
installcheck:
	BINDIR="$$($(PG_CONFIG) --bindir)" tests/regress.sh $(ONLY)

# Debian has no Citus, so this needs the PG_CONFIG of a server on which it is already installed.
test-citus: deps
	scripts/with-install.sh cargo test --locked -p hyperbit-tests -- --ignored citus::

# Likewise for TimescaleDB.
test-timescale: deps
	scripts/with-install.sh cargo test --locked -p hyperbit-tests -- --ignored timescale::$(ONLY)

fuzz:
	scripts/fuzz.sh

# Without a SEED, each run tries new statements. It prints the seed of each round.
soak: deps
	@scripts/deps.sh soak $(PG_MAJOR)
	scripts/with-install.sh cargo run --locked -q -p hyperbit-tests --bin soak -- \
		$(or $(MINUTES),20) $(or $(SEED),$$(date +%s)) $(CARGO_TARGET_DIR)/soak

# Measurements

bench: bench-sql bench-core

bench-sql: deps
	@$(DATASKETCHES) scripts/with-install.sh $(BENCH) speed -- $(ONLY)

bench-core:
	cargo bench --locked -q -p hyperbit-bench --bench core

bench-app: deps
	@scripts/with-install.sh $(BENCH) app -- $(ONLY)

bench-planner: deps
	@$(LAHMAN) scripts/with-install.sh $(BENCH) planner -- $(SET)

bench-shards: deps
	@scripts/with-install.sh $(BENCH) shards

bench-citus: deps
	@scripts/with-install.sh $(BENCH) citus

accuracy: deps
	@$(BENCH) accuracy -- "$$(scripts/download.sh flights)" docs $(ONLY)

calibration:
	$(BENCH) calibration >$(CARGO_TARGET_DIR)/calibration.txt
	mv $(CARGO_TARGET_DIR)/calibration.txt core/src/classic/calibration.txt
