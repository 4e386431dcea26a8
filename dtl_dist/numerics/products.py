"""A product of matrices whose rounding does not depend on the number of threads, as that of BLAS may."""

import numpy as np

from dtl_dist.numerics.jit.compiled import Array


def column_products(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ik->jk", a, b))
