//! Evaluating a roll-up's query as its owner, and under its settings.

use std::ffi::CString;

use pg::backend::error::with_context;
use pg::backend::{memory, settings, transaction};
use pg::{MemoryContext, Oid};

use crate::error::Result;
use crate::rollups::definition::Definition;
use crate::rollups::definition::settings::{Dependencies, Setting};
use crate::rollups::record::Rollup;

/// As whom, and under which settings, a roll-up's query is evaluated.
pub struct Context {
    owner: Oid,
    /// The saved settings that the query is known to use, and those that it only may.
    certain: Vec<Setting>,
    possible: Vec<Setting>,
    /// The CONTEXT line of any error.
    label: CString,
}

impl Context {
    pub fn new(rollup: &Rollup, dependencies: &Dependencies) -> Result<Self> {
        let view = rollup.view()?;
        let (certain, mut possible): (Vec<_>, Vec<_>) =
            rollup.settings.iter().cloned().partition(|it| dependencies.certain.contains(&&*it.0));
        possible.retain(|it| dependencies.possible.contains(&&*it.0));
        let label = [b"query of roll-up \"", view.name.as_bytes(), b"\""].concat();
        Ok(Self {
            owner: view.owner,
            certain,
            possible,
            label: CString::new(label).expect("a name has no zero byte"),
        })
    }

    /// Runs `work` in a security-restricted operation. An error that it returns is raised.
    pub fn enter<R>(&self, work: impl FnOnce() -> Result<R>) -> R {
        let differs = |(name, value): &&Setting| !settings::has(name, value);
        let changes: Vec<_> =
            self.certain.iter().filter(differs).map(|(name, value)| (&**name, &**value)).collect();
        with_context(&self.label, || {
            transaction::as_role_with(self.owner, &changes, || {
                self.possible
                    .iter()
                    .filter(differs)
                    .for_each(|(name, value)| settings::set_if_valid(name, value));
                work()
            })
        })
    }
}

/// Lends a roll-up's definition to `work`, inside the roll-up's context. The table must be locked.
pub fn with_definition<R>(
    rollup: &Rollup,
    work: impl FnOnce(&Definition<'_>) -> Result<R>,
) -> Result<R> {
    memory::scratch(|memory: MemoryContext<'_>| {
        let context = Context::new(rollup, &Dependencies::of(&rollup.query(memory)?))?;
        Ok(context.enter(|| work(&rollup.definition(memory)?)))
    })
}
