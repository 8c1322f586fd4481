//! Computing a part's keys and states from a row of another relation.

use hyperbit_core::{Error, Shape, Sketch};
use pg::catalog::{Attribute, Table};
use pg::executor::CompiledExpr;
use pg::nodes::Expr;
use pg::{MemoryContext, Value};

use crate::error::{CoreResult, Result};
use crate::rollups::definition::Definition;
use crate::rollups::writing::layout::Layout;
use crate::rollups::writing::part::Part;

/// An expression for each key and each state of one roll-up. It must be used in that roll-up's context.
pub struct Mapping<'m> {
    keys: Vec<CompiledExpr<'m>>,
    states: Vec<(CompiledExpr<'m>, Option<Shape>)>,
}

impl<'m> Mapping<'m> {
    /// Compiles expressions over the columns of `from`, each of which must have an assignment cast to its key or state.
    /// One that is missing gives NULL.
    pub fn new(
        from: &Table,
        [keys, states]: [&[Option<Expr<'_>>]; 2],
        definition: &Definition<'m>,
        layout: &Layout,
    ) -> Self {
        let memory = definition.memory;
        let compile = |(source, column): (&Option<Expr<'_>>, &Attribute)| {
            // A domain may refuse the NULL.
            let null = || Expr::of_value(&None::<Value>, column.of_type(), memory);
            let source = source.map_or_else(null, |it| it.copy_into(memory));
            CompiledExpr::new(
                from,
                source.cast_to(column.type_oid, -1).expect("it has a cast"),
                memory,
            )
        };
        let shapes = definition.states.iter().map(|it| it.shape);
        Self {
            keys: keys.iter().zip(&layout.keys).map(compile).collect(),
            states: states.iter().zip(&layout.states).map(compile).zip(shapes).collect(),
        }
    }

    /// Makes a part that has so many `rows` and no bounds, from a row whose columns `value_of` gives by attribute
    /// number.
    pub fn part<'a, 'v>(
        &mut self,
        value_of: impl Fn(i16) -> Option<Value<'v>>,
        rows: i64,
        memory: MemoryContext<'a>,
    ) -> Result<Part<'a>> {
        let keys: Vec<_> = self.keys.iter_mut().map(|it| it.evaluate(&value_of, memory)).collect();
        let state = |(expr, shape): &mut (CompiledExpr<'_>, Option<Shape>)| match (
            expr.evaluate(&value_of, memory),
            *shape,
        ) {
            (Some(sketch), Some(shape)) => {
                Ok(Value::of(&fitted(sketch.bytes(), shape).sql()?, sketch.of_type(), memory))
            }
            (state, _) => Ok(state),
        };
        let states = self.states.iter_mut().map(state).collect::<Result<_>>()?;
        Ok(Part::new(keys, rows, states))
    }
}

/// Gives a sketch a state's shape, or leaves it coarser if it can't have that.
fn fitted(bytes: &[u8], shape: Shape) -> Result<Vec<u8>, Error> {
    let (mut sketch, mut union) = (Sketch::from_bytes(bytes)?, Sketch::with_shape(shape));
    if sketch.is_empty() {
        return Ok(union.to_bytes());
    } else if sketch.shape().scheme() != shape.scheme() {
        return Err(Error::MixedSchemes(shape.scheme(), sketch.shape().scheme()));
    }
    match sketch.fit(shape.algorithm(), shape.precision()) {
        Ok(()) => Ok(sketch.to_bytes()),
        Err(_) => union.union(&sketch).map(|()| union.to_bytes()),
    }
}
