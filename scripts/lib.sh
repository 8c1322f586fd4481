# shellcheck shell=bash
# Private copies of PostgreSQL, and throw-away servers. They listen only on Unix sockets in a
# temporary folder, which goes, with them, when the calling script ends.

# A user's own settings must not lead a test to a real server.
unset "${!PGHOST@}" "${!PGSERVICE@}" PGPORT PGUSER PGDATABASE PGDATA PGOPTIONS PGTZ PGDATESTYLE

scratch=$(mktemp -d /tmp/hyperbit.XXXXXX)
chmod 755 "$scratch"
umask 022

# PostgreSQL refuses to run as root.
as_server_user() {
    if ((EUID == 0)); then
        (cd / && setpriv --reuid=65534 --regid=65534 --clear-groups "$@")
    else
        "$@"
    fi
}

clean_up() {
    local pid_file
    for pid_file in "$scratch"/*/data/postmaster.pid; do
        [[ -e $pid_file ]] || continue
        as_server_user "$BINDIR/pg_ctl" stop -s -m immediate -D "${pid_file%/*}" || true
    done
    rm -rf "$scratch"
}
trap clean_up EXIT

# Copies the server of $PG_CONFIG, without hyperbit, to the same path under $scratch, and sets BINDIR.
# Installing with DESTDIR=$scratch then reaches the copy.
copy_postgres() {
    local bindir folder
    bindir=$("$PG_CONFIG" --bindir)
    if [[ -d ${bindir%/*}/conda-meta ]]; then
        # These programs have their folders' paths written into them, which micromamba rewrites.
        MAMBA_REGISTER_ENVS=false micromamba create --quiet --yes --offline --always-copy \
            --clone "${bindir%/*}" --prefix "$scratch${bindir%/*}" >&2
    else
        # Any other build finds its folders relative to its programs.
        for folder in "$bindir" "$("$PG_CONFIG" --pkglibdir)" "$("$PG_CONFIG" --sharedir)"; do
            mkdir -p "$scratch$folder"
            tar -C "$folder" -ch --exclude=bitcode --exclude='hyperbit*' --ignore-failed-read . |
                tar -C "$scratch$folder" -x --no-same-owner
        done
    fi
    chmod -R a+rX "$scratch"
    export BINDIR=$scratch$bindir
}

# start_server NAME: its socket is in $scratch/NAME, and its superuser is postgres.
start_server() {
    local home=$scratch/$1
    mkdir -m 700 "$home"
    ((EUID != 0)) || chown 65534:65534 "$home"
    as_server_user "$BINDIR/initdb" --no-sync -A trust -U postgres -E UTF8 --locale=C \
        -D "$home/data" >/dev/null
    echo 'shared_buffers = 512MB' >>"$home/data/postgresql.conf"
    as_server_user "$BINDIR/pg_ctl" start -s -w -D "$home/data" -l "$home/log" \
        -o "-c listen_addresses= -c unix_socket_directories=$home -c fsync=off"
}

# connect_to NAME: makes that server the one that psql reaches.
connect_to() {
    export PATH=$BINDIR:$PATH PGHOST=$scratch/$1 PGUSER=postgres PGDATABASE=postgres
}

# Copies the server, and installs this checkout's extension in the copy.
install_privately() {
    copy_postgres
    make -s --no-print-directory install PG_CONFIG="$PG_CONFIG" DESTDIR="$scratch" >/dev/null
}
