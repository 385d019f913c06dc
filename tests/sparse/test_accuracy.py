"""The check of each solution that comes from fixed pivots."""

import numpy as np
import pytest
import scipy.sparse

from nncontrol.sparse._accuracy import Checker
from nncontrol.sparse._backends._base import Breakdown, Numeric
from nncontrol.sparse._pattern import Pattern


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("shape", [(), (1,), (3,), (21,)])
def test_one_wrong_entry_is_found_beside_far_larger_ones(shape, transpose):
    random = np.random.default_rng(0)
    A = (scipy.sparse.random(40, 40, 0.1, random_state=random) + 4 * scipy.sparse.eye(40)).tocsr()
    A.sort_indices()
    dense = A.toarray().T if transpose else A.toarray()
    exact = random.uniform(1, 2, (40, *shape)) * 10 ** random.uniform(-100, 100, shape)
    b = np.asfortranarray(dense @ exact)

    def verify(x, solve):
        return Checker(Pattern(A.indptr, A.indices), A.data, Numeric(solve)).verify(x, b, transpose)

    assert verify(exact, None) is exact
    for place in random.integers(0, exact.size, 5):
        wrong = exact.copy()
        wrong.flat[place] *= 1 + 1e-7
        mended = verify(wrong, lambda residual, _: np.linalg.solve(dense, residual))
        np.testing.assert_allclose(mended, exact, 1e-13)
        with pytest.raises(Breakdown):
            verify(wrong, lambda residual, _: 0 * residual)
