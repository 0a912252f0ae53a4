"""Monitors sharded matrices. It needs a process of its own, with three CPU devices."""

import re

import jax
import numpy as np

import spikemat as sm


def check(whole, first, axis_type):
    w = whole.shard(jax.make_mesh((3,), ("neurons",), (axis_type,)), "neurons")
    monitor = sm.ConnectionMonitor(w, interval_s=0.004)
    np.testing.assert_array_equal(monitor.take_snapshot(), first)

    def step(w, time):
        return monitor.record(time, w).update_on_pre(np.ones(5, bool), np.arange(7.0)), None

    run = jax.jit(lambda w: jax.lax.scan(step, w, np.arange(11))[0], donate_argnums=0)
    run = run.lower(w).compile()
    shard = ",".join(map(str, w.data.addressable_shards[0].data.shape))
    body = re.search(r"body=(%[\w.-]+)", run.as_text())[1]
    step_program = run.as_text().split(f"\n{body} ")[1].split("\n}")[0]
    assert f"f32[{shard}]" in step_program
    assert not re.findall(rf"f32\[{shard}\]\S* copy\(|all-gather", step_program)
    w = run(w)
    np.testing.assert_array_equal(monitor.take_snapshot(), first + 8 * np.arange(7))
    monitor.observe(11, w)
    np.testing.assert_array_equal(monitor.take_snapshot(), first + 11 * np.arange(7))


dense = np.arange(35, dtype=np.float32).reshape(5, 7) % 3
sparse, with_nan = sm.SparseMatrix.from_dense(dense), np.where(dense, dense, np.nan)
check(sparse, with_nan, jax.sharding.AxisType.Auto)
check(sm.DynamicMatrix.from_sparse(sparse), with_nan, jax.sharding.AxisType.Explicit)
check(sm.DenseMatrix(dense), dense, jax.sharding.AxisType.Auto)
