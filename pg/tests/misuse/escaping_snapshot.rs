// lifetime may not live long enough
//! A snapshot can't be used once it has been popped.

use pg::heap::Snapshot;

pub fn lend(read: fn(&Snapshot)) {
    #[cfg(misuse)]
    read(Snapshot::active(|snapshot| snapshot));
    Snapshot::active(read);
}
