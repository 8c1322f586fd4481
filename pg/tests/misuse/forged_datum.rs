// error[E0277]
//! Only `pg` can say what datum a Rust value becomes.

pub struct Forged;

#[cfg(misuse)]
impl pg::fmgr::ToValue for Forged {}

pub fn push(row: &mut pg::executor::OutputRow<'_>) {
    row.push(&1);
}
