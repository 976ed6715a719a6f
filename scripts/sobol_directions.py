"""Write the package's table of Sobol direction numbers: `python -m scripts.sobol_directions`."""

import numpy as np
from scipy.stats import qmc

from scanpanel.estimate.integral.draws import DIRECTION_NUMBERS
from scanpanel.limits import MAX_DRAWS, MAX_RANDOM_COEFFICIENTS

HEADER = """\
Direction numbers of the Sobol sequence: a row for each dimension, with m_1, m_2, ...
Written by scripts/sobol_directions.py from scipy.stats.qmc.Sobol. They are those of
S. Joe and F. Y. Kuo (2008), "Constructing Sobol sequences with better two-dimensional
projections", SIAM Journal on Scientific Computing 30(5), 2635-2654, under this licence:

Copyright (c) 2008, Frances Y. Kuo and Stephen Joe
All rights reserved.

Redistribution and use in source and binary forms, with or without
modification, are permitted provided that the following conditions are met:

    * Redistributions of source code must retain the above copyright
      notice, this list of conditions and the following disclaimer.

    * Redistributions in binary form must reproduce the above copyright
      notice, this list of conditions and the following disclaimer in the
      documentation and/or other materials provided with the distribution.

    * Neither the names of the copyright holders nor the names of the
      University of New South Wales and the University of Waikato
      and its contributors may be used to endorse or promote products derived
      from this software without specific prior written permission.

THIS SOFTWARE IS PROVIDED BY THE COPYRIGHT HOLDERS ``AS IS'' AND ANY
EXPRESS OR IMPLIED WARRANTIES, INCLUDING, BUT NOT LIMITED TO, THE IMPLIED
WARRANTIES OF MERCHANTABILITY AND FITNESS FOR A PARTICULAR PURPOSE ARE
DISCLAIMED. IN NO EVENT SHALL THE COPYRIGHT HOLDERS BE LIABLE FOR ANY
DIRECT, INDIRECT, INCIDENTAL, SPECIAL, EXEMPLARY, OR CONSEQUENTIAL DAMAGES
(INCLUDING, BUT NOT LIMITED TO, PROCUREMENT OF SUBSTITUTE GOODS OR SERVICES;
LOSS OF USE, DATA, OR PROFITS; OR BUSINESS INTERRUPTION) HOWEVER CAUSED AND
ON ANY THEORY OF LIABILITY, WHETHER IN CONTRACT, STRICT LIABILITY, OR TORT
(INCLUDING NEGLIGENCE OR OTHERWISE) ARISING IN ANY WAY OUT OF THE USE OF THIS
SOFTWARE, EVEN IF ADVISED OF THE POSSIBILITY OF SUCH DAMAGE.
"""


def direction_numbers() -> np.ndarray:
    """The integers m_k that the limits on random coefficients and draws need, [dimensions, bits].

    SciPy gives the points in Gray-code order, in which point 2^k − 1 is m_k / 2^k.
    """
    sobol, columns = qmc.Sobol(MAX_RANDOM_COEFFICIENTS, scramble=False), []
    for k in range(1, MAX_DRAWS.bit_length() + 1):
        [point] = sobol.reset().fast_forward(2**k - 1).random(1)
        columns.append(point * 2**k)
    return np.column_stack(columns).astype(np.uint32)


def table_text() -> str:
    comments = [f"# {line}".rstrip() for line in HEADER.splitlines()]
    rows = [" ".join(map(str, row)) for row in direction_numbers()]
    return "\n".join([*comments, *rows]) + "\n"


if __name__ == "__main__":
    DIRECTION_NUMBERS.write_text(table_text(), encoding="utf-8")
