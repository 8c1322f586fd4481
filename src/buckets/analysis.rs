//! Finding the witnesses that prove an expression constant, and estimating how many values the expression has.

use pg::backend::{check_stack_depth, timezone};
use pg::builtin::DATEOID;
use pg::catalog::TypeKind;
use pg::nodes::{Expr, ExprKind};

use super::calendar::is_ordinary;
use super::steps::{MonotoneStep, Risk};
use super::witness::{Witness, Zone};
use crate::exprs::{ExprProperties, INTEGERS};

/// An expression with more nodes than this is never treated as a bucket. It could have a witness for every few
/// nodes, and a stretch for every witness, so its stretches would take quadratic time and memory.
pub const MOST_NODES: usize = 256;

/// An expression of one column, which is constant between any two values at which its witnesses agree.
pub struct Bucket<'m> {
    pub column: Expr<'m>,
    /// Whether the expression may raise an error for some value of the column.
    pub(super) can_fail: bool,
    pub(super) witnesses: Vec<Witness<Expr<'m>>>,
    scales: Vec<Scale>,
    /// These are present if the expression is monotone over all ordinary values of the column, and fails for none.
    /// It may still step back briefly where they change, as local time does when the clocks go back.
    pub(super) monotone_under: Option<Vec<Witness<Expr<'m>>>>,
}

/// For a subexpression, the `width` of a range of the column over which it keeps one value, and the `cycle`
/// after which its values repeat. Both are in the column's units.
#[derive(Clone, Copy)]
struct Scale {
    width: f64,
    cycle: f64,
}

/// The witnesses whose agreement proves a subexpression constant, and the scales of the steps in it that round.
#[derive(Clone, Default)]
struct Proof<'m> {
    witnesses: Vec<Witness<Expr<'m>>>,
    scales: Vec<Scale>,
    /// Which values of the column can make the witnesses fail.
    risk: Risk,
}

/// How a subexpression changes as the column rises. It ignores the column, or is monotone in it, or is known
/// only to be constant where some witnesses agree.
enum Behaviour<'m> {
    Fixed,
    Monotone(Chain<'m>),
    Constant(Proof<'m>),
}

/// A sequence of monotone steps, applied to the column one after another.
struct Chain<'m> {
    /// The chain is monotone between any two values of the column at which these witnesses agree.
    conditions: Vec<Witness<Expr<'m>>>,
    /// The proof for the last step that rounds, which has the longest stretches. It is `None` if no step rounds.
    proof: Option<Proof<'m>>,
    scale: Scale,
    slope: f64,
    risk: Risk,
}

impl<'m> Bucket<'m> {
    /// Analyses an expression, and returns `None` unless it is a bucket of one integer, date or timestamp column.
    pub fn of(expr: Expr<'m>) -> Option<Self> {
        if matches!(expr.kind(), ExprKind::Var(_) | ExprKind::Const(_))
            || expr.is_larger_than(MOST_NODES)
        {
            return None;
        }
        let [column] = expr.columns()[..] else { return None };
        let is_scalar = matches!(expr.of_type().kind(), TypeKind::Scalar | TypeKind::Enum);
        if !is_scalar || !INTEGERS.contains(&column.of_type().oid()) || expr.is_volatile() {
            return None;
        }
        let (behaviour, is_date) = (Behaviour::of(expr), column.of_type().oid() == DATEOID);
        let can_fail =
            !matches!(&behaviour, Some(Behaviour::Monotone(chain)) if chain.risk == Risk::None);
        let monotone_under = match &behaviour {
            Some(Behaviour::Monotone(chain))
                if chain.risk != Risk::Any && chain.scale.cycle.is_infinite() =>
            {
                Some(chain.conditions.clone())
            }
            _ => None,
        };
        // There are so few dates that each can be a stretch of its own.
        let each_date = || Proof {
            witnesses: vec![Witness::Value(column)],
            scales: vec![Scale { width: 1.0, cycle: f64::INFINITY }],
            risk: Risk::None,
        };
        let Proof { witnesses, scales, .. } =
            behaviour.and_then(Behaviour::into_proof).or_else(|| is_date.then(each_date))?;
        Some(Self { column, can_fail, witnesses, scales, monotone_under })
    }

    /// Estimates the width of a stretch in the column's units, or returns `None` if there is no finite estimate.
    pub fn width(&self) -> Option<f64> {
        self.scales.iter().map(|it| it.width).filter(|it| it.is_finite()).reduce(f64::min)
    }

    /// Returns how far the clock by which the bucket's stretches begin is ahead of its column, near some value. This is
    /// only for estimates. `session_zone` stands for the session's time zone, if it is given.
    pub fn clock_offset(&self, value: i64, session_zone: Option<&[u8]>) -> i64 {
        let zone = self.witnesses.iter().find_map(|it| match it {
            Witness::Clock { zone: Zone::Session, .. } => Some(session_zone),
            Witness::Clock { zone: Zone::Named(name), .. } => name.text().map(Some),
            _ => None,
        });
        let zone = zone.filter(|it| is_ordinary(value) && it.is_none_or(timezone::exists));
        zone.map_or(0, |zone| timezone::local_time(value, zone) - value)
    }

    /// Like [`Self::of`], but only for an expression that raises no error for any value of the column.
    pub fn infallible(expr: Expr<'m>) -> Option<Self> {
        Self::of(expr).filter(|bucket| !bucket.can_fail)
    }

    /// Estimates the most values that the bucket has if its column's lowest and highest values are `spread`
    /// apart. `spread` is in the column's units, and may be infinite. Returns `None` if there is no finite
    /// estimate.
    pub fn most_values(&self, spread: f64) -> Option<f64> {
        let in_spread =
            |it: &Scale| if it.width.is_infinite() { 2.0 } else { spread / it.width + 2.0 };
        let values = |it: &Scale| in_spread(it).min((it.cycle / it.width).ceil());
        let (all, finest) = (self.scales.iter().map(values).product::<f64>(), self.scales.iter());
        let most = all.min(finest.map(in_spread).sum());
        (most.is_finite() && self.scales.iter().all(|it| !it.width.is_nan())).then_some(most)
    }
}

impl<'m> Behaviour<'m> {
    fn of(expr: Expr<'m>) -> Option<Self> {
        check_stack_depth();
        let call = match expr.kind() {
            ExprKind::Var(_) => return Some(Self::Monotone(Chain::new())),
            ExprKind::Call(call) => call,
            // CASE and the like may never evaluate an operand, so that operand's witnesses must not be able to
            // fail.
            _ => {
                let operands: Option<Vec<_>> = expr.operands().into_iter().map(Self::of).collect();
                let behaviour = Self::function_of(operands?)?;
                return (!matches!(&behaviour, Self::Constant(it) if it.risk == Risk::Any))
                    .then_some(behaviour);
            }
        };
        if let Some((input, step)) = MonotoneStep::of_remainder(&call) {
            return match Self::of(input)? {
                Self::Monotone(chain) => Some(Self::Monotone(chain.then(step, expr))),
                behaviour => Some(behaviour),
            };
        }
        let mut arguments: Vec<_> =
            call.arguments.iter().copied().map(Self::of).collect::<Option<_>>()?;
        let varying: Vec<_> =
            (0..arguments.len()).filter(|&i| !matches!(arguments[i], Self::Fixed)).collect();
        if let [index] = varying[..]
            && let Some(step) = MonotoneStep::of(expr, &call, index)
        {
            return match arguments.swap_remove(index) {
                Self::Monotone(chain) => Some(Self::Monotone(chain.then(step, expr))),
                behaviour => Some(behaviour),
            };
        }
        Self::function_of(arguments)
    }

    /// Returns how an arbitrary stable function of these operands behaves: it is constant wherever they all
    /// are. Returns `None` if an operand can't be proved constant anywhere.
    fn function_of(operands: Vec<Self>) -> Option<Self> {
        let mut all = Proof::default();
        for operand in operands {
            let proof = operand.into_proof()?;
            add_new(&mut all.witnesses, proof.witnesses);
            all.scales.extend(proof.scales);
            all.risk = all.risk.max(proof.risk);
        }
        Some(if all.witnesses.is_empty() { Self::Fixed } else { Self::Constant(all) })
    }

    fn into_proof(self) -> Option<Proof<'m>> {
        match self {
            Self::Fixed => Some(Proof::default()),
            Self::Monotone(chain) => chain.proof,
            Self::Constant(proof) => Some(proof),
        }
    }
}

impl<'m> Chain<'m> {
    fn new() -> Self {
        let scale = Scale { width: 1.0, cycle: f64::INFINITY };
        Self { conditions: Vec::new(), proof: None, scale, slope: 1.0, risk: Risk::None }
    }

    /// Appends a step to the chain. `result` is the expression that computes the step's output.
    fn then(mut self, step: MonotoneStep<'m>, result: Expr<'m>) -> Self {
        let (input_slope, slope) = (self.slope, (self.slope * step.slope).abs());
        // An extreme slope comes from a division by zero, or may make a float overflow.
        let is_in_proportion = (1e-100..1e100).contains(&slope);
        self.risk = if is_in_proportion { self.risk.max(step.risk) } else { Risk::Any };
        self.slope = slope;
        add_new(&mut self.conditions, step.witnesses);
        if let Some(grain) = step.grain {
            let width = grain / input_slope;
            self.scale.width = if width < self.scale.width { self.scale.width } else { width };
            self.scale.cycle = self.scale.cycle.min(step.cycle / input_slope);
            let own = step.is_own_witness.then_some(Witness::Value(result));
            let witnesses = self.conditions.iter().copied().chain(own).collect();
            self.proof = Some(Proof { witnesses, scales: vec![self.scale], risk: self.risk });
        }
        self
    }
}

fn add_new<T: PartialEq>(list: &mut Vec<T>, items: Vec<T>) {
    for item in items {
        if !list.contains(&item) {
            list.push(item);
        }
    }
}
