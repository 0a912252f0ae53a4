"""A small network's step runs in small calls, and gives the bits that it gives without them."""

import re
import runpy
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.experimental.compilation_cache import compilation_cache
from jax.experimental.layout import Format, Layout

import spikemat as sm
from ops.model import RANDOM_ROUNDS, passes_in_loops
from rewrite import networks
from spikemat._jax import compiling, small_calls
from spikemat._jax.compiling import SMALL_CALLS
from spikemat._jax.protobuf import Message

pytestmark = pytest.mark.filterwarnings("error:spikemat cannot")


@pytest.fixture(autouse=True)
def on_the_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def compiled(function, *arguments, **options):
    return jax.jit(partial(function), **options).lower(*arguments).compile()


def without(function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SMALL_CALLS, "fault", "turned off")
        program = compiled(function, *arguments)
    assert not has_calls(program)
    return program


def has_calls(program):
    return "to_apply=%small_call" in program.as_text()


def split_kernels(program):
    return program.as_text().count('"outer_dimension_partitions":["')


def assert_same_bits(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_array_equal(*(np.ravel(x).view(np.uint8) for x in (a, b)), strict=True)


def model(neurons=300, states=6, rounds=0, product=None):
    """A run of states that are independent of each other, each with `rounds` costly updates."""
    everyone = np.arange(neurons)
    W = sm.SparseMatrix.from_coo(np.float32(0.1), everyone, everyone[::-1], (neurons, neurons))

    def step(xs, spikes):
        current = (product or (lambda spikes: sm.events(spikes) @ W))(spikes)
        for k in range(rounds):
            xs = [jnp.exp(-x / (2 + k + current)) - x / (3 + current) for x in xs]
        return [(0.9 - k / 100) * x + current for k, x in enumerate(xs)], None

    def run(xs, spikes):
        return lax.scan(step, xs, spikes)[0]

    xs = [jnp.full(neurons, k, np.float32) for k in range(states)]
    return run, xs, np.random.default_rng(0).random((3, neurons)) < 0.3


@pytest.mark.slow  # which also has LLVM optimise, and so fuse products with sums
@pytest.mark.parametrize("first", range(0, 12 * RANDOM_ROUNDS, 6))
def test_random_networks(first, monkeypatch):
    changed = 0
    for seed, neurons in enumerate([7, 130, 1001, 1500, 3001, 20_011], first):
        if neurons > 3000:  # XLA splits more of their kernels.
            for name in "STEP_WORK", "ALONE_WORK", "SPLIT_WORK":
                monkeypatch.setattr(small_calls, name, 2**40)
        with jax.enable_x64(seed % 5 == 4):
            function, arguments = networks.network(seed, neurons)
            ours, theirs = compiled(function, *arguments), without(function, *arguments)
            results = ours(*arguments)
            assert_same_bits(results, theirs(*arguments))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))
        assert ours.as_text().count(" copy(") == theirs.as_text().count(" copy(")
        changed += has_calls(ours)
    assert changed >= 4
    if RANDOM_ROUNDS > 1:
        jax.clear_caches()  # or the programs would fill the memory


@pytest.mark.slow
@pytest.mark.parametrize("name", ["izhikevich", "dopamine", "tsodyks"])
def test_the_gallerys_small_models(name):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
    matrices, simulate = example["build"](), partial(example["simulate"], seconds=1)
    program = compiled(simulate, matrices)
    functions = program.as_text().split("\n\n")
    steps = [text for text in functions if re.search('target="spikemat_|%small_call', text)]
    free = r" (parameter|constant|tuple|get-tuple-element|bitcast)\("
    assert steps
    for text in steps:
        lines = [line for line in text.splitlines()[1:-1] if not re.search(free, line)]
        assert len(lines) <= 8
        assert '"outer_dimension_partitions":["' not in text
    assert_same_bits(program(matrices), without(simulate, matrices)(matrices))


def test_a_step_of_few_kernels_needs_no_call():
    assert not has_calls(compiled(*model(states=2)))
    assert has_calls(compiled(*model(states=7)))


def test_a_large_step_is_left_alone(monkeypatch):
    monkeypatch.setattr(small_calls, "SPLIT_WORK", 2**40)
    assert has_calls(compiled(*model(100_000)))
    assert not has_calls(compiled(*model(300_000)))


def test_much_work_side_by_side_is_left_to_the_scheduler():
    assert has_calls(compiled(*model(300, states=12, rounds=1)))
    assert has_calls(compiled(*model(1000, states=7, rounds=1)))
    assert not has_calls(compiled(*model(1000, states=12, rounds=1)))


def chain(operation, dtype):
    """A run whose step has one kernel that XLA splits, of 20 rounds on 200,000 neurons."""
    W = sm.SparseMatrix.from_dense(np.ones((2, 2), np.float32))

    def step(x, spikes):
        for k in range(20):
            x = operation(x, k + 2)
        return x, sm.events(spikes) @ W

    return partial(lax.scan, step), np.arange(200_000, dtype=dtype), np.ones((3, 2), bool)


@pytest.mark.parametrize(
    ("operation", "dtype", "alone", "stays_split"),
    [
        (lambda x, k: x * k ^ 7, np.uint32, 2**24, False),
        (lambda x, k: x * k ^ 7, np.uint32, 2**22, True),
        (lambda x, k: abs(x - k), np.float32, 2**24, False),
        (lambda x, k: abs(x * 0.9 - k), np.float32, 2**40, True),
        (lambda x, k: jnp.tanh(x + k), np.float32, 2**40, True),
    ],
)
def test_a_kernel_stays_split_if_it_is_large_or_its_bits_may_depend_on_it(
    monkeypatch, operation, dtype, alone, stays_split
):
    run, *arguments = chain(operation, dtype)
    if not split_kernels(theirs := without(run, *arguments)):
        pytest.skip("XLA has one thread")
    for name, work in ("STEP_WORK", 2**40), ("SPLIT_WORK", 2**40), ("ALONE_WORK", alone):
        monkeypatch.setattr(small_calls, name, work)
    ours = compiled(run, *arguments)
    assert (split_kernels(ours) == split_kernels(theirs)) == stays_split
    assert_same_bits(ours(*arguments), theirs(*arguments))


def test_a_step_with_a_large_split_kernel_is_left_alone(monkeypatch):
    run = model(30_000, rounds=4)
    if not split_kernels(without(*run)):
        pytest.skip("XLA has one thread")
    monkeypatch.setattr(small_calls, "STEP_WORK", 2**40)
    assert not has_calls(compiled(*run))
    monkeypatch.setattr(small_calls, "SPLIT_WORK", 2**23)
    assert has_calls(compiled(*run))


def test_large_constants_are_not_copied(monkeypatch):
    assert has_calls(compiled(*model()))
    monkeypatch.setattr(compiling, "CONSTANTS", 1)
    assert not has_calls(compiled(*model()))


def test_other_programs_are_not_even_shown_to_it(monkeypatch):
    seen, rewrite = [], compiling._rewrite
    monkeypatch.setattr(compiling, "_rewrite", lambda data: seen.append(1) or rewrite(data))
    assert has_calls(compiled(*model()))
    assert not has_calls(compiled(*model(states=12, product=jnp.cumsum)))
    compiled(lambda spikes: sm.poisson(jax.random.key(0), spikes, 3), 1.0)
    assert len(seen) == 1


def test_programs_that_are_compiled_side_by_side():
    runs = [model(100 + k, states=12, product=jnp.cumsum if k % 2 else None) for k in range(6)]
    lowered = [jax.jit(run).lower(*arguments) for run, *arguments in runs]
    with ThreadPoolExecutor(6) as pool:
        programs = list(pool.map(lambda each: each.compile(), lowered))
    assert [has_calls(each) for each in programs] == [True, False] * 3
    for program, (run, *arguments) in zip(programs, runs, strict=True):
        assert_same_bits(program(*arguments), without(run, *arguments)(*arguments))


@pytest.mark.parametrize("donated", [(), (0,)])
def test_effects_keep_their_order_and_weights_their_memory(donated):
    W, seen = sm.SparseMatrix.from_dense(np.triu(np.ones((200, 200), np.float32))), []

    def step(state, t):
        (W, xs), spikes = state, jnp.arange(200) == t
        io_callback(lambda t: seen.append(int(t)), None, t, ordered=True)
        xs = [k * x + sm.events(spikes) @ W for k, x in enumerate(xs, 2)]
        io_callback(lambda x: seen.append(-int(x)), None, xs[0][-1], ordered=True)
        return (W.update_on_pre(spikes, xs[1]), xs), None

    def run(W):
        return lax.scan(step, (W, [jnp.zeros(200)] * 6), jnp.arange(3))[0]

    W = W.with_data(jnp.abs(W.data))  # XLA takes over only memory that it allocated itself.
    program, address = compiled(run, W, donate_argnums=donated), W.data.unsafe_buffer_pointer()
    assert has_calls(program) == (compiling.KEEPS_DONATIONS or not donated)
    assert not passes_in_loops(program, W.data.shape)
    assert (program(W)[0].data.unsafe_buffer_pointer() == address) == bool(donated)
    assert donated or (W.data == 1).all()
    jax.effects_barrier()
    assert seen == [0, -1, 1, -3, 2, -7]


@pytest.mark.parametrize("states", [8, 12, 70])
def test_a_state_is_read_before_a_constant_replaces_it(states):
    W = sm.SparseMatrix.from_dense(np.ones((20, 20), np.float32))

    def step(state, spikes):
        xs, gains = state
        current = sm.events(spikes) @ W
        xs = [gain * x + current for x, gain in zip(xs, gains, strict=True)]
        return (xs, [np.float32(k) for k in range(states)]), None

    start = [jnp.ones(20)] * states, [jnp.float32(-1)] * states
    arguments = start, np.eye(3, 20, dtype=bool)
    program = compiled(partial(lax.scan, step), *arguments)
    assert has_calls(program)
    (xs, _), _ = program(*arguments)
    np.testing.assert_array_equal(xs, [np.full(20, k + 1) for k in range(states)])


def test_a_reference_is_changed_and_a_layout_kept():
    run, xs, spikes = model()
    columns = Format(Layout((1, 0)), xs[0].sharding)

    def into(total, xs, spikes):
        result = jnp.stack(run(list(xs), spikes))
        total[...] += result
        return result

    expected, total = (
        jnp.stack(without(run, xs, spikes)(xs, spikes)),
        jax.new_ref(jnp.zeros((6, 300))),
    )
    jax.jit(into)(total, xs, spikes)
    assert_same_bits(total[...], expected)

    stacked = jax.device_put(jnp.stack(xs), columns)
    program = compiled(lambda xs: jnp.stack(run(list(xs), spikes)), stacked, out_shardings=columns)
    assert has_calls(program)
    assert program(stacked).format.layout.major_to_minor == (1, 0)
    assert_same_bits(program(stacked), expected)


def test_an_exported_program_gains_where_it_is_compiled():
    run, *arguments = model()
    checks = [jax.export.DisabledSafetyCheck.custom_call("spikemat_product")]
    exported = jax.export.export(jax.jit(run), disabled_checks=checks)(*arguments)
    assert "spikemat_small_calls" not in exported.mlir_module()
    program = compiled(exported.call, *arguments)
    assert has_calls(program)
    assert_same_bits(program(*arguments), without(run, *arguments)(*arguments))


def test_the_persistent_cache_keeps_the_two_forms_apart(tmp_path):
    run, *arguments = model()
    settings = {"jax_compilation_cache_dir": str(tmp_path)}
    settings["jax_persistent_cache_min_compile_time_secs"] = 0
    before = {name: getattr(jax.config, name) for name in settings}

    def configure(values):
        compilation_cache.reset_cache()
        for name, value in values.items():
            jax.config.update(name, value)

    configure(settings)
    try:
        for _ in range(2):
            expected, program = without(run, *arguments)(*arguments), compiled(run, *arguments)
            assert has_calls(program)
            assert_same_bits(program(*arguments), expected)
            assert len(list(tmp_path.glob("jit_run*-cache"))) == 2
    finally:
        configure(before)


@pytest.mark.parametrize(
    ("rewrite", "cause"), [(lambda data: 1 / 0, "division by zero"), (lambda data: data[:-1], "")]
)
def test_a_rewrite_that_fails_is_given_up(monkeypatch, rewrite, cause):
    monkeypatch.setattr(SMALL_CALLS, "fault", None)
    monkeypatch.setattr(compiling, "_rewrite", rewrite)
    run, *arguments = model()
    with pytest.warns(RuntimeWarning, match=f"small calls.*{cause}"):
        program = compiled(run, *arguments)
    assert SMALL_CALLS.fault
    assert_same_bits(program(*arguments), without(run, *arguments)(*arguments))


def test_a_fault_of_the_program_is_not_blamed_on_it():
    def product(spikes):
        absent = jax.ffi.ffi_call("spikemat_absent", jax.ShapeDtypeStruct((300,), np.float32))
        return absent(spikes)

    with pytest.raises(jax.errors.JaxRuntimeError, match="spikemat_absent"):
        compiled(*model(product=product))
    assert SMALL_CALLS.fault is None


def test_a_message_keeps_fields_of_every_kind():
    data = b"\x08\xac\x02\x11" + bytes(range(8)) + b"\x1a\x03\x01\x80\x01\x25abcd\xa2\x04\x02hi"
    message = Message(data)
    assert (message.number(1), message.numbers(3), message.text(68)) == (300, [1, 128], "hi")
    assert (message.number(9), message.text(9), message.messages(9)) == (0, "", [])
    assert bytes(message) == data
    assert Message(bytes(message.set(3, [2**40, 0]))).numbers(3) == [2**40, 0]
