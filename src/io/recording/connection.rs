//! What a recording says about the connection besides its weights.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;

/// The neurons at one end of a connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Group {
    /// The group's number in the simulation.
    pub id: i32,
    /// Its name. A `.dat` file holds none.
    pub name: String,
    /// Its extent in x, y and z. Neurons are numbered with x varying fastest.
    pub grid: [usize; 3],
}

impl Group {
    /// A group of `grid[0] × grid[1] × grid[2]` neurons.
    pub fn new(id: i32, name: impl Into<String>, grid: [usize; 3]) -> Self {
        Self { id, name: name.into(), grid }
    }

    /// The number of neurons, or `usize::MAX` if they are more than that.
    pub fn size(&self) -> usize {
        self.grid.iter().fold(1, |size, &extent| size.saturating_mul(extent))
    }
}

/// The connection that is monitored.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Connection {
    /// Its number in the simulation.
    pub id: i16,
    /// The presynaptic neurons: the rows.
    pub pre: Group,
    /// The postsynaptic neurons: the columns.
    pub post: Group,
    /// Whether the weights are meant to change.
    pub plastic: bool,
    /// The configured least and greatest weight, if any. Nothing is clipped to them.
    pub weight_range: Option<(f64, f64)>,
}

impl Connection {
    /// Plastic connection 0, from a line of neurons named `pre` to one named `post`.
    pub fn new(shape: (usize, usize)) -> Self {
        let pre = Group::new(0, "pre", [shape.0, 1, 1]);
        let post = Group::new(1, "post", [shape.1, 1, 1]);
        Self { id: 0, pre, post, plastic: true, weight_range: None }
    }

    /// The numbers of presynaptic and postsynaptic neurons.
    pub fn shape(&self) -> (usize, usize) {
        (self.pre.size(), self.post.size())
    }

    /// Checks that a `recorded` connection is this one, so that its recording can go on.
    pub(crate) fn check_continues(&self, recorded: &Self) -> Result<()> {
        let identity = |Self { id, pre, post, .. }: &Self| {
            format!(
                "connection {id} from group {} on grid {:?} to group {} on grid {:?}",
                pre.id, pre.grid, post.id, post.grid
            )
        };
        let (ours, theirs) = (identity(self), identity(recorded));
        ensure!(ours == theirs, "it records {theirs}, and cannot be continued with {ours}");
        Ok(())
    }
}
