import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm

CSR = {
    "data": [1, 2, 3.0],
    "indices": [0, 2, 1],
    "indptr": [0, 2, 3],
    "v": [1, 0, 1],
    "shape": (2, 3),
}
COO = {"data": 1.0, "row": [0, 1], "col": [2, 1], "B": np.ones((3, 4)), "shape": (2, 3)}
PRE = {
    "weight": [1, 2, 3.0],
    "indices": [0, 2, 1],
    "indptr": [0, 2, 3],
    "pre_spike": [1, 0],
    "post_trace": [1, 1, 1],
    "shape": (2, 3),
}
POST = {
    "weight": [1, 2, 3.0],
    "indices": [0, 1, 0],
    "indptr": [0, 1, 2, 3],
    "weight_indices": [0, 2, 1],
    "pre_trace": [1, 1],
    "post_spike": [1, 0, 1],
    "shape": (2, 3),
}
csrmv, coomm = (sm.binary_csrmv, CSR), (sm.coomm, COO)
pre, post = (sm.update_csr_on_binary_pre, PRE), (sm.update_csr_on_binary_post, POST)


@pytest.mark.parametrize(
    ("call", "change", "message"),
    [
        (csrmv, {"v": [1, 0]}, r"v has shape \(2,\), expected \(3,\)"),
        (csrmv, {"transpose": True}, r"v has shape \(3,\), expected \(2,\)"),
        (csrmv, {"v": np.ones((3, 1))}, r"v has shape \(3, 1\), expected a 1-D"),
        (csrmv, {"v": [1j, 0, 0]}, "v has dtype complex128, expected real"),
        (csrmv, {"v": None}, "v has dtype object"),
        (csrmv, {"data": [1, 2]}, r"data has shape \(2,\), expected \(3,\)"),
        (csrmv, {"data": np.ones((1, 1))}, r"data has shape \(1, 1\)"),
        (csrmv, {"data": [[1], [2, 3]]}, "data is not an array"),
        (csrmv, {"indices": [0, 3, 1]}, r"indices\[1\] is 3, expected at least 0 and below 3"),
        (csrmv, {"indices": [0, 1, -1]}, r"indices\[2\] is -1"),
        (csrmv, {"indices": [0, 2**32, 1]}, r"indices\[1\] is 4294967296"),
        (csrmv, {"indices": [0.0, 1, 2]}, "indices has dtype float64, expected integers"),
        (csrmv, {"indptr": [0, 3]}, r"indptr has shape \(2,\), expected \(3,\)"),
        (csrmv, {"indptr": [1, 2, 3]}, "indptr runs from 1 to 3, expected 0 to 3"),
        (csrmv, {"indptr": [0, 2, 2]}, "indptr runs from 0 to 2, expected 0 to 3"),
        (csrmv, {"indptr": [0, 4, 3]}, r"indptr\[2\] is 3, expected at least 4"),
        (csrmv, {"shape": (2, -3)}, r"shape is \(2, -3\)"),
        (csrmv, {"shape": 6}, "shape is 6"),
        (csrmv, {"shape": (2, 2**31)}, "needs 64-bit indices: set jax_enable_x64"),
        (csrmv, {"backend": "fast"}, "backend is 'fast', expected None, 'native' or 'jax'"),
        (coomm, {"col": [1]}, r"col has shape \(1,\), expected \(2,\)"),
        (coomm, {"row": [0, 2]}, r"row\[1\] is 2"),
        (coomm, {"B": np.ones(3)}, r"B has shape \(3,\), expected a 2-D"),
        (coomm, {"B": np.ones((4, 3))}, r"B has shape \(4, 3\), expected \(3, 3\)"),
        (pre, {"weight": 1.0}, r"weight has shape \(\), expected \(3,\)"),
        (pre, {"pre_spike": [1]}, r"pre_spike has shape \(1,\), expected \(2,\)"),
        (pre, {"post_trace": [1]}, r"post_trace has shape \(1,\), expected \(3,\)"),
        (pre, {"w_min": 2, "w_max": 1}, "w_min is 2 and w_max is 1"),
        (pre, {"w_max": [1, 2]}, r"w_max has shape \(2,\), expected one number"),
        (post, {"weight_indices": [0, 3, 1]}, r"weight_indices\[1\] is 3"),
        (post, {"weight_indices": np.array([0, 0, 0])}, "weight_indices repeats 0"),
        (post, {"weight_indices": [0, 1]}, r"weight_indices has shape \(2,\), expected \(3,\)"),
        (post, {"post_spike": [1, 0]}, r"post_spike has shape \(2,\), expected \(3,\)"),
    ],
)
def test_a_bad_argument_is_named(call, change, message):
    function, arguments = call
    with pytest.raises(ValueError, match=message):
        function(**arguments | change)


@pytest.mark.operators
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": jnp.ones(2)}, "data has 2 elements"),
        ({"data": jnp.ones(3, jnp.float16)}, "data has 3 elements of Float.F16"),
        ({"indptr": jnp.arange(2)}, "an index array has 2 elements of I32, expected 3"),
        ({"indices": jnp.ones(3)}, "indices are Float"),
        ({"route": "sideways"}, "there is no route sideways"),
        ({"route": "both"}, "no operand 4|an index array"),
        ({"axis": np.int64(1)}, "not one batch around axis 1"),
    ],
)
def test_a_handler_checks_a_call_made_without_the_python_layer(change, message):
    call = {
        "data": jnp.ones(3),
        "x": jnp.ones(2),
        "indices": jnp.arange(3),
        "indptr": jnp.arange(3),
    }
    call |= {"route": "push", "binary": True, "axis": np.int64(0)} | change
    operands = [call.pop(name) for name in ("data", "x", "indices", "indptr")]
    handler = jax.ffi.ffi_call("spikemat_product", jax.ShapeDtypeStruct((3,), np.float32))
    with pytest.raises(Exception, match=f"spikemat: .*({message})"):
        handler(*operands, **call).block_until_ready()


@pytest.mark.parametrize(
    ("name", "types", "results", "aliases", "attributes"),
    [
        ("product", "ffii", "f", {0: 0}, {}),
        ("product", "ffii", "f", {1: 0}, {}),
        ("sampled", "ffii", "f", {1: 0}, {}),
        ("gated", "fffii", "f", {1: 0}, {"reverse": "list", "reverse_first": np.int64(3)}),
        ("rewire", "iiii", "ii", {0: 0, 2: 1}, {"columns": np.int64(3), "remove": False}),
    ],
)
def test_a_result_may_not_be_an_operand(name, types, results, aliases, attributes):
    shapes = [jax.ShapeDtypeStruct((3,), np.dtype(code)) for code in results]
    handler = jax.ffi.ffi_call(f"spikemat_{name}", shapes, input_output_aliases=aliases)
    operands = [jnp.zeros(3, code) for code in types]
    attributes |= {"route": "list", "binary": True, "axis": np.int64(0)}
    with pytest.raises(Exception, match=r"spikemat: result \d must not share memory"):
        jax.block_until_ready(handler(*operands, **attributes))


@pytest.mark.parametrize(
    ("variables", "setup", "message"),
    [
        ({"SPIKEMAT_NUM_THREADS": "two"}, "", 'SPIKEMAT_NUM_THREADS is "two", expected a whole'),
        ({"SPIKEMAT_SIMD": "mmx"}, "", 'SPIKEMAT_SIMD is "mmx", expected one that this CPU has'),
        (
            {},
            "import jax, jaxlib.version as v; v.__version_info__ = (0, 6, 2);",
            "needs jaxlib 0.10.2",
        ),
    ],
)
def test_import_refuses_what_would_fail_later(variables, setup, message):
    command = [sys.executable, "-c", setup + "import spikemat"]
    result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert result.returncode == 1
    assert message in result.stderr
