"""One library's process. It answers pickled requests, so that libraries can take turns.

Each library has a process of its own because they need different environments, and so that none
inherits another's threads or compiled kernels.
"""

import functools
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from libraries import draw, implement
from usage import peak_bytes
from workloads import Program, Workload

jax.config.update("jax_default_matmul_precision", "highest")  # a GPU's default is not float32
_matrix = functools.lru_cache(1)(Workload.matrix)


class Worker:
    def __init__(self, library: str) -> None:
        self.library = library
        self.run: Callable[[], Any] = tuple
        self.key = self.types = None

    def _load(self, program: Program, key: object) -> Any:
        function, arguments = program
        arguments = jax.tree.map(jnp.asarray, arguments)
        types = jax.tree.map(jax.typeof, arguments)
        if key != self.key or types != self.types:  # a sweep over activity reuses one program
            self.compiled, self.key, self.types = (
                jax.jit(function).lower(*arguments).compile(),
                key,
                types,
            )
        needed = self.memory()[1]
        if needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2:
            raise MemoryError(f"its temporaries take {needed / 1e9:.1f} GB")
        self.run = lambda: jax.block_until_ready(self.compiled(*arguments))
        return self.run()

    def prepare(self, workload: Workload) -> list[np.ndarray] | None:
        """Compiles and warms up. Returns a sample of the results, or `None` if it cannot run."""
        self.run = tuple
        A = _matrix(replace(workload, active=0, steps=0, batch=None))
        if (implementation := implement(self.library, workload.operation, A)) is None:
            return None
        weights, structure, apply = implementation
        # brainevent's CPU kernels have no bfloat16, so it runs those workloads in float32.
        numba = "brainevent" in self.library and self.platform() == "cpu"
        weights = jnp.asarray(weights, "float32" if numba else workload.dtype)
        program = workload.program(weights, structure, apply, self.library)
        results = jax.tree.leaves(self._load(program, replace(workload, active=0)))
        if workload.train and (self.library, workload.operation) == ("dense", "push"):
            results[0] = results[0][A.tocoo().coords]
        return [np.asarray(r).ravel()[:: 1 + r.size // 200_000].astype(float) for r in results]

    def prepare_network(
        self, A: scipy.sparse.csr_array, steps: int, in_blocks: bool
    ) -> tuple[np.ndarray, int]:
        """The same for the Vogels-Abbott network. Returns its first spikes, and how many in all."""
        from spikemat._demo import network

        data, csr, push = implement(self.library, "push", A)

        def simulate(data: jax.Array, csr: Any, state: network.State) -> Any:
            product = jax.vmap(push, (None, None, 0)) if in_blocks else push

            def transmit(spikes: jax.Array) -> list[jax.Array]:
                return jnp.split(product(data, csr, spikes), 2, axis=-1)

            return network.simulate(transmit, state, steps, in_blocks=in_blocks)

        spikes = np.asarray(
            self._load((simulate, (data, csr, network.at_rest(A.shape[0]))), in_blocks)[1]
        )
        return spikes[:1000], np.count_nonzero(spikes)

    def prepare_drawn(self, workload: Workload, form: str, spread: float) -> float:
        """The same for a matrix that the library draws. Returns the mean of the results."""
        self.run = tuple
        program = workload.program(*draw(self.library, workload, form, spread), self.library)
        return float(self._load(program, (workload, form, spread)).mean())

    def gallery(self, function: str, *arguments: Any) -> Any:
        """Calls a function of gallery.py, which imports spikemat, as a peer's worker must not."""
        import gallery

        return getattr(gallery, function)(*arguments)

    def time(self) -> float:
        """One run's seconds. A short run is repeated, as the last library left the caches cold."""
        for _ in range(2):
            start = time.perf_counter()
            self.run()
            if (seconds := time.perf_counter() - start) > 0.25:
                break
        return seconds

    def memory(self) -> tuple[int, int]:
        """The process's peak resident bytes, and those of the program's temporaries."""
        return peak_bytes(), self.compiled.memory_analysis().temp_size_in_bytes

    def platform(self) -> str:
        return jax.default_backend()


if __name__ == "__main__":
    worker, connection = Worker(sys.argv[1]), Connection(int(sys.argv[2]))
    for method, arguments in iter(connection.recv, None):
        try:
            connection.send(getattr(worker, method)(*arguments))
        except Exception as error:
            connection.send(RuntimeError(f"{worker.library}: {error!r}"))
