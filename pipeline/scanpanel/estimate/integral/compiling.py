"""Compiling a kernel on another core, while a simpler model finds the search's start."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from scanpanel.estimate.integral.integrand import Integrand

User = TypeVar("User")


def once_compiled(user: User, integrand: Integrand, theta: np.ndarray) -> Future[User]:
    """A future that gives back `user`, whatever will use the kernel, once that is compiled.

    A kernel that was used sooner would be compiled twice. Compiling is one evaluation at `theta`.
    A kernel without draws is needed at once, and one in NumPy has nothing to compile.
    """
    kernel = integrand.score_kernel
    if not integrand.random or kernel.engine == "numpy":
        ready: Future[User] = Future()
        ready.set_result(user)
        return ready

    def compiled() -> User:
        deviations = np.zeros((len(kernel.shards[0]), len(integrand.random), integrand.draws))
        kernel.evaluate(0, theta, deviations, deviations.sum(axis=1))
        return user

    pool = ThreadPoolExecutor(1)
    future = pool.submit(compiled)
    pool.shutdown(wait=False)
    return future
