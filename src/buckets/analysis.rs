//! Finding what proves an expression constant, and about how many values it has.

use pg::backend::check_stack_depth;
use pg::builtin::DATEOID;
use pg::catalog::TypeKind;
use pg::nodes::{Expr, ExprKind};

use super::steps::{MonotoneStep, Risk};
use super::witness::Witness;
use crate::exprs::{ExprProperties, INTEGERS};

/// A larger expression is evaluated plainly. It could have a witness for every few nodes, and a stretch
/// for every witness, so its stretches would take quadratic time and memory.
pub const MOST_NODES: usize = 256;

/// An expression of one column, which is constant between any two values at which its witnesses agree.
pub struct Bucket<'m> {
    pub column: Expr<'m>,
    /// Whether a value can make it fail.
    can_fail: bool,
    pub(super) witnesses: Vec<Witness<Expr<'m>>>,
    scales: Vec<Scale>,
}

/// In the column's units, how long a part of the expression keeps a value, and when its values repeat.
#[derive(Clone, Copy)]
struct Scale {
    width: f64,
    cycle: f64,
}

/// What makes a part of the expression constant.
#[derive(Clone, Default)]
struct Proof<'m> {
    witnesses: Vec<Witness<Expr<'m>>>,
    scales: Vec<Scale>,
    /// That of evaluating the witnesses.
    risk: Risk,
}

/// How a part of the expression goes as the column rises.
enum Course<'m> {
    Fixed,
    Monotone(Chain<'m>),
    Constant(Proof<'m>),
}

/// Some monotone steps from the column.
struct Chain<'m> {
    /// Where these agree, it is monotone.
    conditions: Vec<Witness<Expr<'m>>>,
    /// That of the last step that rounds, which has the longest stretches.
    proof: Option<Proof<'m>>,
    scale: Scale,
    slope: f64,
    risk: Risk,
}

impl<'m> Bucket<'m> {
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
        let (course, is_date) = (Course::of(expr), column.of_type().oid() == DATEOID);
        let can_fail =
            !matches!(&course, Some(Course::Monotone(chain)) if chain.risk == Risk::None);
        // Dates are so few that each may be a stretch of its own.
        let each_date = || Proof {
            witnesses: vec![Witness::Value(column)],
            scales: vec![Scale { width: 1.0, cycle: f64::INFINITY }],
            risk: Risk::None,
        };
        let Proof { witnesses, scales, .. } =
            course.and_then(Course::settle).or_else(|| is_date.then(each_date))?;
        Some(Self { column, can_fail, witnesses, scales })
    }

    /// Like [`Self::of`], but only for an expression that raises no error for any value of the column.
    pub fn infallible(expr: Expr<'m>) -> Option<Self> {
        Self::of(expr).filter(|bucket| !bucket.can_fail)
    }

    /// About how many values it has if those of the column are `spread` apart, which may be infinitely.
    pub fn most_values(&self, spread: f64) -> Option<f64> {
        let in_spread =
            |it: &Scale| if it.width.is_infinite() { 2.0 } else { spread / it.width + 2.0 };
        let values = |it: &Scale| in_spread(it).min((it.cycle / it.width).ceil());
        let (all, finest) = (self.scales.iter().map(values).product::<f64>(), self.scales.iter());
        let most = all.min(finest.map(in_spread).sum());
        (most.is_finite() && self.scales.iter().all(|it| !it.width.is_nan())).then_some(most)
    }
}

impl<'m> Course<'m> {
    fn of(expr: Expr<'m>) -> Option<Self> {
        check_stack_depth();
        let call = match expr.kind() {
            ExprKind::Var(_) => return Some(Self::Monotone(Chain::new())),
            ExprKind::Call(call) => call,
            // CASE and the like may never evaluate an operand, whose witnesses must then not fail.
            _ => {
                let operands: Option<Vec<_>> = expr.operands().into_iter().map(Self::of).collect();
                let course = Self::function_of(operands?)?;
                return (!matches!(&course, Self::Constant(it) if it.risk == Risk::Any))
                    .then_some(course);
            }
        };
        if let Some((input, step)) = MonotoneStep::of_remainder(&call) {
            return match Self::of(input)? {
                Self::Monotone(chain) => Some(Self::Monotone(chain.then(step, expr))),
                course => Some(course),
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
                course => Some(course),
            };
        }
        Self::function_of(arguments)
    }

    /// That of any stable function of some operands.
    fn function_of(operands: Vec<Self>) -> Option<Self> {
        let mut all = Proof::default();
        for operand in operands {
            let proof = operand.settle()?;
            add_new(&mut all.witnesses, proof.witnesses);
            all.scales.extend(proof.scales);
            all.risk = all.risk.max(proof.risk);
        }
        Some(if all.witnesses.is_empty() { Self::Fixed } else { Self::Constant(all) })
    }

    fn settle(self) -> Option<Proof<'m>> {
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

    /// The chain that `step` continues, to give `result`.
    fn then(mut self, step: MonotoneStep<'m>, result: Expr<'m>) -> Self {
        let (input_slope, slope) = (self.slope, (self.slope * step.slope).abs());
        // A slope out of all proportion comes of a division by zero, or may make a float overflow.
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
