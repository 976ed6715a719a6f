"""Each hand-made special function against the library's, on inputs of the sizes that a fit has.

Times are the processor's, and the least of several tries.
"""

import time
import timeit
from collections.abc import Callable

import numpy as np

from benchmarks.measure import print_table
from scanpanel import special
from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.probit.ghk import cholesky, log_orthant, log_orthant_and_gradient
from scanpanel.modelling.probit.normal import quantile
from scanpanel.modelling.probit.uniforms import uniforms

ROWS, CATEGORIES = 40_000, 12
# JAX's own gradient of GHK compiles too slowly to be timed on a basket of 12.
GHK_DIMENSIONS = 6


def timed(function: Callable, *arguments: object) -> tuple[float, float]:
    """The seconds that the function takes to compile, and the microseconds that a call takes."""
    arguments, started = jax.device_put(arguments), time.process_time()
    compiled = jax.jit(function).lower(*arguments).compile()
    compiling = time.process_time() - started
    call = timeit.Timer(lambda: jax.block_until_ready(compiled(*arguments)), time.process_time)
    return compiling, 1e6 * min(call.repeat(repeat=40, number=5)) / 5


def compared(name: str, ours: Callable, library: str, theirs: Callable, *arguments: object) -> dict:
    (our_compiling, our_call), (compiling, call) = (timed(f, *arguments) for f in (ours, theirs))
    return {
        "ours": name,
        "the library's": library,
        "our µs": our_call,
        "its µs": call,
        "gain": call / our_call,
        "our compilation, s": our_compiling,
        "its compilation, s": compiling,
    }


def main() -> None:
    rng = np.random.default_rng(0)
    covariances = np.eye(CATEGORIES) + rng.uniform(0, 1, (512, 1, 1))
    ghk = {
        "root": jnp.float32(np.linalg.cholesky(np.eye(GHK_DIMENSIONS) + 0.5))[..., None, None],
        "keys": jnp.arange(16 * 32, dtype="uint32").reshape(16, 32),
        "points": 4,
    }
    timed(jnp.exp, np.ones(1))  # The first compilation also starts the compiler.
    rows = [
        compared(
            "`quantile`",
            quantile,
            "`jax.scipy.special.ndtri`",
            jax.scipy.special.ndtri,
            rng.uniform(1e-6, 1 - 1e-6, ROWS).astype("float32"),
        ),
        compared(
            "`uniforms`",
            lambda seeds: uniforms(jnp.arange(ROWS, dtype="uint32"), seeds),
            "`jax.random.uniform`",
            lambda seeds: jax.random.uniform(jax.random.wrap_key_data(seeds), (ROWS,), "float32"),
            np.array([1, 2], "uint32"),
        ),
        compared(
            "`cholesky`",
            jax.vmap(cholesky),
            "`jnp.linalg.cholesky`",
            jnp.linalg.cholesky,
            covariances,
        ),
        compared(
            "`log_orthant_and_gradient`",
            lambda means: log_orthant_and_gradient(means, **ghk)[1],
            "`jax.grad` of `log_orthant`",
            jax.grad(lambda means: log_orthant(means, **ghk).sum()),
            rng.normal(size=(GHK_DIMENSIONS, 16, 32)).astype("float32"),
        ),
        compared("`special.log`", special.log, "`jnp.log`", jnp.log, rng.uniform(0.1, 9, ROWS)),
        compared(
            "`special.softplus`",
            special.softplus,
            "`jax.nn.softplus`",
            jax.nn.softplus,
            rng.normal(size=ROWS),
        ),
    ]
    print_table("Hand-made special functions, for one call", rows)


if __name__ == "__main__":
    main()
