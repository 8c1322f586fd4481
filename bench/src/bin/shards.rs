//! `make bench-shards`: bytes moved and time across two shards, beside exact counts.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, thread};

use hyperbit_bench::{Table, interleave, time};
use hyperbit_tests::{Shards, Sql};

const HITS: usize = 4_000_000;
const SOCKET: &str = ".s.PGSQL.5432";

static BYTES: AtomicUsize = AtomicUsize::new(0);

/// Relays a shard's socket through one in a new folder, counting the bytes both ways.
fn relay(shard: &Path) -> std::io::Result<PathBuf> {
    use std::os::unix::fs::PermissionsExt;
    let (folder, target) = (shard.join("relay"), shard.join(SOCKET));
    fs::create_dir(&folder)?;
    let listener = UnixListener::bind(folder.join(SOCKET))?;
    fs::set_permissions(folder.join(SOCKET), fs::Permissions::from_mode(0o777))?;
    thread::spawn(move || -> std::io::Result<()> {
        loop {
            let (near, far) = (listener.accept()?.0, UnixStream::connect(&target)?);
            for (from, to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                thread::spawn(move || pump(from, to));
            }
        }
    });
    Ok(folder)
}

fn pump(mut from: UnixStream, mut to: UnixStream) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    while let len @ 1.. = from.read(&mut buffer)? {
        BYTES.fetch_add(len, Ordering::Relaxed);
        to.write_all(&buffer[..len])?;
    }
    to.shutdown(std::net::Shutdown::Write)
}

fn main() {
    let shards = Shards::new(HITS);
    let [first, second] =
        shards.servers.each_ref().map(|shard| relay(shard.home()).expect("a relay"));
    shards.connect([&first, &second]);
    let client = &mut shards.coordinator.client();
    // Large fetches are what an exact count needs most.
    client.run("ALTER SERVER shard_1 OPTIONS (fetch_size '10000'); ALTER SERVER shard_2 OPTIONS (fetch_size '10000')");

    let mut table = Table::new(
        "4 million hits on two shards | exact, kB | sketches, kB | exact, ms | sketches, ms | speed-up",
    );
    for (label, grouping, view) in [
        ("by site, the shard key", "GROUP BY site", "visitors_by_site"),
        ("by day", "GROUP BY day", "visitors_by_day"),
        ("in all", "", "visitors_in_all"),
    ] {
        let queries = [
            format!("SELECT count(DISTINCT visitor) FROM hits {grouping}"),
            format!("SELECT cardinality(visitors) FROM {view}"),
        ];
        let [exact, sketched] =
            interleave(label, 3, queries.each_ref(), |query| time(|| client.run(query)));
        let [exact_kb, sketched_kb] = queries.map(|query| {
            BYTES.store(0, Ordering::Relaxed);
            client.run(&query);
            BYTES.load(Ordering::Relaxed) as f64 / 1000.0
        });
        table.row(format!(
            "{label} | {exact_kb:.0} | {sketched_kb:.0} | {:.0} | {:.0} | {:.1}",
            exact.median(),
            sketched.median(),
            exact.over(&sketched),
        ));
    }
    println!("{table}");
}
