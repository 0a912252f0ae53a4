"""Random sequences of edits on each structure, against a dict from pairs to weights."""

import contextlib

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import spikemat as sm

ROWS, COLS = 5, 7
# One index in each direction is out of range.
row, col, weight = st.integers(0, ROWS), st.integers(0, COLS), st.integers(-2, 2)
synapses = st.lists(st.tuples(row, col, weight), min_size=1, max_size=2)


def edits(*kinds):
    return st.lists(st.tuples(st.sampled_from(kinds), synapses), min_size=8, max_size=16)


def as_dict(matrix):
    coo = matrix.tocoo()
    assert coo.nnz == len(set(zip(coo.row, coo.col, strict=True)))
    return {(i, j): w for i, j, w in zip(coo.row, coo.col, coo.data, strict=True)}


def outcome(pairs, possible=True):
    """The error that an edit of these pairs must raise, if any."""
    if any(i == ROWS or j == COLS for i, j in pairs):
        return pytest.raises(IndexError, match=r"out of range|within a matrix")
    return contextlib.nullcontext() if possible else pytest.raises(ValueError, match="no synapse")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(edits=edits("set", "set", "remove", "row", "column", "all"))
def test_matrices(A, W, present, edits):
    W, model = W.with_data(W.data), {(i, j): A[i, j] for i, j in np.argwhere(present)}
    dynamic = isinstance(W, sm.DynamicMatrix)
    for kind, entries in edits:
        (i, j, w), (rows, cols, weights) = entries[0], np.transpose(entries)
        new = {(i, j): w for i, j, w in entries}
        exist = new.keys() <= model.keys()
        if kind == "set":
            with outcome(new, exist or dynamic):
                W[rows, cols] = weights
                model |= new
        elif kind == "remove" and dynamic:
            with outcome(new, exist):
                W.remove(rows, cols)
                model = {pair: x for pair, x in model.items() if pair not in new}
        elif kind == "row":
            with outcome([(i, 0)]):
                W[i, :] = w * W[i, :]
                model |= {(a, b): w * x for (a, b), x in model.items() if a == i}
        elif kind == "column":
            with outcome([(0, j)]):
                W.set_col(j, np.arange(ROWS) + w)
                model |= {(a, b): a + w for a, b in model if b == j}
        elif kind == "all":
            W[:] = w
            model = dict.fromkeys(model, w)
        assert as_dict(W.to_scipy()) == model
    for i, j in np.ndindex(ROWS, COLS):
        assert W[i, j] == model.get((i, j), 0)


@jax.jit
def rewire(W, entries, remove, wanted):
    W.remove(entries[0], entries[1], where=wanted & remove)
    W.insert(*entries, where=wanted & ~remove)
    return W


@pytest.mark.operators
@given(edits=edits("insert", "insert", "insert", "remove"))
def test_a_dynamic_matrix_under_jit(edits):
    capacity = [0, 1, 2, 3, 1]
    W = sm.MatrixBuilder((ROWS, COLS)).build("dynamic", spare=capacity)
    model, dropped = {}, 0
    for kind, entries in edits:
        padded = np.transpose((entries * 2)[:2])
        W = rewire(W, padded, np.bool_(kind == "remove"), np.arange(2) < len(entries))
        for i, j, w in entries:
            if kind == "remove" or i == ROWS or j == COLS:
                model.pop((i, j), None)
            elif (i, j) in model or sum(a == i for a, _ in model) < capacity[i]:
                model[i, j] = w
            else:
                dropped += 1
        assert (as_dict(W.to_scipy()), W.nnz, int(W.dropped)) == (model, len(model), dropped)


@given(edits=edits("set", "set", "delete", "block", "clear", "full", "row", "column"))
def test_the_builder(edits):
    builder, model = sm.MatrixBuilder((ROWS, COLS)), {}
    for kind, entries in edits:
        (i, j, w), (rows, cols, weights) = entries[0], np.transpose(entries)
        new = {(i, j): w for i, j, w in entries}
        ranges = slice(i // 2, i + 1), slice(j // 2, j + 1)
        values = np.add.outer(np.arange(i + 1 - i // 2), np.arange(j + 1 - j // 2)) + w
        block = {(i // 2 + a, j // 2 + b): x for (a, b), x in np.ndenumerate(values)}
        outside = {pair: x for pair, x in model.items() if pair not in block}
        if kind in ("set", "delete"):
            expectation = outcome(new, kind == "set" or new.keys() <= model.keys())
        else:
            expectation = outcome([(i * (kind != "column"), j * (kind != "row"))])
        with expectation:
            if kind == "set":
                builder[rows, cols] = weights
                model |= new
            elif kind == "delete":
                del builder[rows, cols]
                model = {pair: x for pair, x in model.items() if pair not in new}
            elif kind == "block":
                builder[ranges] = values
                model = outside | {pair: x for pair, x in block.items() if x}
            elif kind == "clear":
                del builder[ranges]
                model = outside
            elif kind == "full":
                builder.connect_full(*ranges, weight=lambda a, b, w=w: a + b + w)
                model |= block
            elif kind == "row":
                builder[i] = w * builder[0, :]
                copied = {(i, b): w * x for (a, b), x in model.items() if a == 0}
                model = {pair: x for pair, x in model.items() if pair[0] != i} | copied
            else:
                builder[:, j] = w
                model = {pair: x for pair, x in model.items() if pair[1] != j}
                model |= {(a, j): w for a in range(ROWS) if w}
        assert (as_dict(builder[:, :]), builder.nnz) == (model, len(model))
    assert as_dict(builder.build().to_scipy()) == model
