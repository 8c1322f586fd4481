//! The *walk*: estimating one join by passing messages along a tree of hubs toward one key.
//!
//! For one key, let g(v) be the number of a table's rows that have value v and pass its quals, and π(v) the
//! probability that v was chosen. Tables that are joined on that key have Σ Π g(v) / π(v) rows, where the
//! product is over the tables and the sum is over the slots.
//!
//! A *message* generalises g from one table to a whole branch of the tree. It gives, for each slot, the number
//! of rows of that branch's join that have the slot's value. Where a table is joined on a second key too, the
//! messages from that key's hub weight its rows, as `onward.rs` describes.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use super::filtered::Filtered;
use super::forest::{Forest, Hub};
use super::onward::{Relative, Shape, relative, shape};
use super::vector::{self, Vector};
use super::{Estimate, Gate, GateKind, Source, Tables, each};
use crate::sample::NULL_SLOT;

/// For each slot of a link, the fan-out of a row with that slot's value into some set of tables. The fan-out is
/// `by_slot[slot] * scale.rows`, and is split so that the vector stays within the range of `f32`.
#[derive(Clone, Debug)]
struct Message {
    by_slot: Rc<Vector>,
    scale: Estimate,
}

/// The result of joining a table to all the tables beyond one of its hubs.
#[derive(Debug)]
struct Flow {
    /// The estimated rows of that join.
    joined: Estimate,
    /// How the fan-out of the table's rows varies by slot, or `None` if it is nearly uniform.
    relative: Option<Relative>,
}

/// Identifies a branch of the tree: a table, one of its links, and the further tables that a result covers.
type Place = (usize, usize, Tables);

/// A cache of results, keyed by a branch, the gates that overlap it, and any table in it whose quals are
/// ignored.
type Memo<T> = RefCell<HashMap<(Place, Vec<Gate>, Option<usize>), Rc<T>>>;

/// Partial results that are cached between walks, since a query's joins share most of their branches.
#[derive(Default)]
pub(super) struct Memory {
    flows: Memo<Flow>,
    shapes: Memo<Shape>,
    gates: Memo<Message>,
    /// The work done so far, in steps of about a nanosecond. See [`super::Model::work`].
    pub(super) work: Cell<usize>,
}

/// The most results that are cached. Each has a vector, so together they take about 8 MB.
const MOST_REMEMBERED: usize = 480;

/// The work of one pass over a vector, in steps of about a nanosecond.
pub(super) const PASS: usize = vector::LEN / 8;

impl Memory {
    pub(super) fn count(&self, work: usize) {
        self.work.set(self.work.get() + work);
    }

    /// Empties the caches if they are full.
    fn make_room(&self) {
        let Self { flows, shapes, gates, .. } = self;
        if flows.borrow().len() + shapes.borrow().len() + gates.borrow().len() >= MOST_REMEMBERED {
            flows.borrow_mut().clear();
            shapes.borrow_mut().clear();
            gates.borrow_mut().clear();
        }
    }
}

/// The computation of one join's estimate.
pub(super) struct Walk<'a, S> {
    pub(super) source: &'a S,
    pub(super) memory: &'a Memory,
    pub(super) forest: &'a Forest,
    pub(super) gates: &'a [Gate],
    /// The join's tables that have samples.
    pub(super) tables: Tables,
    /// A table whose quals are to be ignored.
    pub(super) unfiltered: Option<usize>,
}

impl<S: Source> Walk<'_, S> {
    fn filtered(&self, table: usize, link: usize) -> Rc<Filtered> {
        let filtered = self.source.filtered(table, link);
        if self.unfiltered != Some(table) {
            return filtered;
        }
        self.memory.count(4 * PASS);
        Rc::new(filtered.unfiltered())
    }

    /// Returns the cached result for a branch, or calls `work` and caches what it returns. The result must
    /// depend only on the branch, on the gates that overlap it, and on which of its tables has its quals
    /// ignored.
    fn remembered<T>(
        &self,
        memory: &Memo<T>,
        place: Place,
        work: impl FnOnce() -> Option<T>,
    ) -> Option<Rc<T>> {
        let here = place.2 | 1 << place.0;
        let gates = self.gates.iter().copied().filter(|gate| gate.tables & here != 0).collect();
        let key = (place, gates, self.unfiltered.filter(|table| here >> table & 1 == 1));
        let known = memory.borrow().get(&key).cloned();
        known.or_else(|| {
            let value = Rc::new(work()?);
            // A cached result needs fresh memory from the operating system, which takes time too.
            self.memory.count(10 * PASS);
            self.memory.make_room();
            memory.borrow_mut().insert(key, value.clone());
            Some(value)
        })
    }

    /// Estimates the rows of one tree of the forest. `preserved` is the tree's tables that are in no gate.
    ///
    /// The final sum is over the key with most distinct values, because the other keys' fan-outs are looked up,
    /// and a key with fewer values has more of them with π = 1.
    pub(super) fn tree(&self, preserved: Tables) -> Option<Estimate> {
        let starts = self
            .forest
            .hubs
            .iter()
            .flat_map(|&hub| each(hub.tables & preserved).map(move |it| (it, hub)));
        let breadth =
            |&(table, hub): &(usize, Hub)| self.source.filtered(table, hub.link).weights.breadth;
        let (table, hub) = starts.max_by(|a, b| breadth(a).total_cmp(&breadth(b)))?;
        let met = self.meet(table, hub, hub.tables & !(1 << table))?;
        Some(self.sum(table, hub, &self.message(table, hub.link)?, &met))
    }

    /// Returns Σ own · met / π over the slots of `hub`: the rows of the join of `table`'s side, `own`, with the
    /// rest of the hub, `met`. If the samples show no match, the result is only a ceiling.
    fn sum(&self, table: usize, hub: Hub, own: &Message, met: &Message) -> Estimate {
        let weights = &self.source.filtered(table, hub.link).weights;
        self.memory.count(6 * PASS);
        let mut terms = Vector::clone(&own.by_slot);
        vector::multiply(&mut terms, &met.by_slot);
        let scale =
            own.scale.times(met.scale).times(Estimate::exact(vector::normalize(&mut terms)));
        let rows = vector::dot(&terms, &weights.inverse);
        if rows > 0.0 {
            let variance = vector::weighted_squares(&weights.spread, &terms) / (rows * rows);
            return scale.times(Estimate { rows, variance, is_ceiling: false });
        }
        // The samples show no match. Take half of the rows that one matching value would have added, scaled by
        // the share of the rows that the samples lack.
        let (mut grain, mut held, mut inverse) = (0.5, 1.0, f64::INFINITY);
        for member in each(hub.tables) {
            let filtered = self.filtered(member, hub.link);
            self.memory.count(4 * PASS);
            let (rows, share) = filtered.grain();
            (grain, held, inverse) =
                (grain * rows, held * share, inverse.min(filtered.typical_inverse()));
        }
        Estimate { rows: grain * inverse * (1.0 - held), variance: 1.0, is_ceiling: true }
    }

    /// Returns the fan-out of a row of `table` into the hub's tables `others` and all the tables beyond them:
    /// the product of their messages. Returns `None` if that would lead out of a gate that `table` is in.
    fn meet(&self, table: usize, hub: Hub, mut others: Tables) -> Option<Message> {
        let (mut product, mut scale) = (vector::filled(1.0), Estimate::exact(1.0));
        let has = |gate: &Gate, table: usize| gate.tables >> table & 1 == 1;
        while let Some(other) = each(others).next() {
            let entered = self.gates.iter().filter(|gate| has(gate, other) && !has(gate, table));
            let message = match entered.max_by_key(|gate| gate.tables.count_ones()) {
                Some(&gate) => self
                    .through(gate, hub, others & gate.tables)
                    .inspect(|_| others &= !gate.tables)?,
                None if self.gates.iter().any(|gate| has(gate, table) && !has(gate, other)) => {
                    return None;
                }
                None => {
                    others &= !(1 << other);
                    product[usize::from(NULL_SLOT)] = 0.0;
                    self.message(other, hub.link)?
                }
            };
            self.memory.count(2 * PASS);
            vector::multiply(&mut product, &message.by_slot);
            scale = scale.times(message.scale);
        }
        Some(Message { by_slot: Rc::new(product), scale })
    }

    /// Returns a gate's message to a hub: how many rows an outer row in each slot yields. `inside` is the
    /// gate's tables that are in the hub. Returns `None` if the gate has tables that can't be reached from
    /// those.
    fn through(&self, gate: Gate, hub: Hub, inside: Tables) -> Option<Message> {
        let depth =
            |&table: &usize| self.gates.iter().filter(|it| it.tables >> table & 1 == 1).count();
        let first = each(inside).min_by_key(depth)?;
        let onward =
            each(inside).flat_map(|it| self.forest.onward(it, hub.link).map(move |hub| (it, hub)));
        let reached = onward.fold(inside, |all, (table, hub)| all | self.forest.beyond(table, hub));
        if gate.tables & self.tables & !reached != 0 {
            // The gate is joined to the rest by a second key too.
            return None;
        }
        let work = || self.pass(gate.kind, hub, first, inside, reached);
        self.remembered(&self.memory.gates, (first, hub.link, reached), work).as_deref().cloned()
    }

    /// Computes a gate's message for [`Self::through`], by applying the join type to each slot's matches.
    /// `reached` is `inside` and all the tables beyond, and `first` is the table of `inside` that is in fewest
    /// gates.
    fn pass(
        &self,
        kind: GateKind,
        hub: Hub,
        first: usize,
        inside: Tables,
        reached: Tables,
    ) -> Option<Message> {
        let (own, met) =
            (self.message(first, hub.link)?, self.meet(first, hub, inside & !(1 << first))?);
        // Most of this work is the `powf` that `presence` calls for each slot.
        self.memory.count(120 * PASS);
        let scale = own.scale.times(met.scale);
        let matches =
            own.by_slot.iter().zip(&*met.by_slot).map(|(a, b)| f64::from(a * b) * scale.rows);
        let mut matches: Vector = matches.map(|rows| rows.min(f32::MAX.into()) as f32).collect();
        let mut presence = match reached.count_ones() {
            1 => self.filtered(first, hub.link).presence(),
            _ => matches.iter().map(|rows| rows.min(1.0)).collect(),
        };
        (matches[usize::from(NULL_SLOT)], presence[usize::from(NULL_SLOT)]) = (0.0, 0.0);
        let outcome = |(matches, presence): (f32, f32)| match kind {
            GateKind::Left => matches + 1.0 - presence,
            GateKind::Semi => presence,
            GateKind::Anti => 1.0 - presence,
        };
        let mut by_slot: Vector = matches.into_iter().zip(presence).map(outcome).collect();
        let rows = vector::normalize(&mut by_slot);
        let is_ceiling = scale.is_ceiling && kind == GateKind::Semi;
        Some(Message { by_slot: Rc::new(by_slot), scale: Estimate { rows, is_ceiling, ..scale } })
    }

    /// Returns a table's message to the hub of `link`: for each slot, the rows of the join of the table with
    /// all the tables beyond its other hubs.
    fn message(&self, table: usize, link: usize) -> Option<Message> {
        let filtered = self.filtered(table, link);
        let own = filtered.rows();
        let mut scale = Estimate { variance: filtered.row_variance, ..Estimate::exact(own.rows) };
        let (mut uneven, mut beyond) = (Vec::new(), 0);
        for hub in self.forest.onward(table, link) {
            let flow = self.flow(table, hub)?;
            // The table's samples for the two links each put an estimate of its rows into the product. Dividing
            // by the less certain estimate cancels its error.
            let other = self.filtered(table, hub.link).rows();
            let rows = if other.variance > own.variance { other.rows } else { own.rows };
            scale =
                scale.times(flow.joined).times(Estimate::exact(1.0 / rows.max(f64::MIN_POSITIVE)));
            if flow.relative.is_some()
                && let Some(slots) = self.source.slots(table, link, hub.link)
            {
                beyond |= self.forest.beyond(table, hub);
                uneven.push((slots, flow));
            }
        }
        let lookups: Vec<_> = uneven
            .iter()
            .filter_map(|(slots, flow)| Some((&**slots, flow.relative.as_ref()?)))
            .collect();
        let shape = self.remembered(&self.memory.shapes, (table, link, beyond), || {
            let passes_over_rows = if lookups.is_empty() { 0 } else { lookups.len() + 2 };
            self.memory.count(8 * PASS + passes_over_rows * filtered.held());
            Some(shape(&filtered, &lookups))
        })?;
        Some(Message {
            by_slot: shape.by_slot.clone(),
            scale: scale.times(Estimate::exact(shape.togetherness)),
        })
    }

    /// Joins a table to all the tables beyond one of its hubs, and caches the result.
    fn flow(&self, table: usize, hub: Hub) -> Option<Rc<Flow>> {
        self.remembered(
            &self.memory.flows,
            (table, hub.link, self.forest.beyond(table, hub)),
            || {
                let filtered = self.filtered(table, hub.link);
                let met = self.meet(table, hub, hub.tables & !(1 << table))?;
                let scale =
                    Estimate { variance: filtered.row_variance, ..Estimate::exact(filtered.scale) };
                let own = Message { by_slot: Rc::new(filtered.counts.clone()), scale };
                self.memory.count(12 * PASS);
                Some(Flow {
                    joined: self.sum(table, hub, &own, &met),
                    relative: relative(&filtered, &met.by_slot),
                })
            },
        )
    }
}
