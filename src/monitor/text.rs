//! The tables that CARLsim prints, character for character.

use super::statistics::check_neuron;
use super::{ConnectionMonitor, dense};
use crate::error::ensure;
use crate::matrix::memory;
use crate::{Index, Real, Result};

/// The characters in a cell of the dense table.
const CELL: usize = 11;

impl<W: Real, I: Index> ConnectionMonitor<W, I> {
    /// Refreshes, and prints the weights as a `pre × post` table.
    pub fn print(&mut self) -> Result<()> {
        self.format().map(|text| print!("{text}"))
    }

    /// Refreshes, and prints the weight and change of the first `max_conn` synapses onto one
    /// neuron, or onto all. CARLsim's defaults are `None`, 100 and 4.
    pub fn print_sparse(
        &mut self,
        neur_post_id: Option<usize>,
        max_conn: usize,
        conn_per_line: usize,
    ) -> Result<()> {
        self.format_sparse(neur_post_id, max_conn, conn_per_line).map(|text| print!("{text}"))
    }

    /// What [`print`](Self::print) prints.
    pub fn format(&mut self) -> Result<String> {
        let (rows, columns) = self.connection.shape();
        // The weights, the text, and a caller's copy of the text.
        let cell_bytes = size_of::<W>() + 2 * CELL;
        dense::check_fits("print", (rows, columns), cell_bytes, "use print_sparse")?;
        let weights = self.refresh().to_dense()?;
        let mut text = self.heading(":") + "\n pre\\post |";
        (0..columns).try_for_each(|column| append(&mut text, &format!("{column:9} |")))?;
        append(&mut text, "\n----------|")?;
        (0..CELL * columns).try_for_each(|_| append(&mut text, "-"))?;
        for (row, weights) in weights.outer_iter().enumerate() {
            append(&mut text, &format!("\n{row:9} |"))?;
            for &weight in weights {
                append(&mut text, &format!("{:>9}  ", number(weight, "")))?;
            }
        }
        append(&mut text, "\n").map(|()| text)
    }

    /// What [`print_sparse`](Self::print_sparse) prints.
    pub fn format_sparse(
        &mut self,
        neur_post_id: Option<usize>,
        max_conn: usize,
        conn_per_line: usize,
    ) -> Result<String> {
        neur_post_id.map_or(Ok(()), |id| check_neuron("post", id, self.get_num_neurons_post()))?;
        ensure!(max_conn > 0, "max_conn must be at least 1");
        ensure!(conn_per_line > 0, "conn_per_line must be at least 1");
        let changes = self.calc_weight_changes()?;
        let mut text = format!(
            "{}: [preId,postId] wt (+/-wtChange in {}ms) show first {max_conn}",
            self.heading(""),
            self.get_time_ms_since_last_snapshot()
        );
        let digits = |count: usize| count.to_string().len();
        let width = digits(self.get_num_neurons_pre()).max(digits(self.get_num_neurons_post()));
        let wanted = changes.synapses().filter(|&(_, j, _)| neur_post_id.is_none_or(|id| id == j));
        for (k, (row, column, slot)) in wanted.take(max_conn).enumerate() {
            append(&mut text, if k % conn_per_line == 0 { "\n" } else { "" })?;
            let (weight, change) = (self.current.data[slot], changes.data[slot]);
            let (weight, change) = (number(weight, ""), number(change, "+"));
            append(&mut text, &format!("[{row:width$},{column:width$}] {weight} ({change})   "))?;
        }
        append(&mut text, "\n").map(|()| text)
    }

    fn heading(&self, after_id: &str) -> String {
        let (id, pre, post) = (self.connection.id, &self.connection.pre, &self.connection.post);
        let seconds = self.current.time_ms as f64 / 1e3;
        format!(
            "(t={seconds:.3}s) ConnectionMonitor ID={id}{after_id} {}({}) => {}({})",
            pre.id, pre.name, post.id, post.name
        )
    }
}

fn append(text: &mut String, more: &str) -> Result<()> {
    text.try_reserve(more.len()).map_err(|_| memory::too_large::<u8>(2 * text.len()))?;
    text.push_str(more);
    Ok(())
}

/// Four decimals, after `plus` unless the value is negative.
fn number<W: Real>(value: W, plus: &str) -> String {
    match value {
        _ if value.is_nan() => format!("{plus}nan"),
        _ if value.is_sign_negative() => format!("{value:.4}"),
        _ => format!("{plus}{value:.4}"),
    }
}
