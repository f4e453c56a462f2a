import numpy as np
import pytest

from gridhelm.models.flow.linear import DENSE_UP_TO, Pattern, SingularError


def interleaved_blocks(seed):
    """Three shuffled blocks with empty diagonals, and some equations of one unknown."""
    random, size = np.random.default_rng(seed), 3 * DENSE_UP_TO // 2
    matrix = np.zeros((size, size))
    for members in np.split(random.permutation(size), 3):
        matrix[members, np.roll(members, 1)] = random.choice([-5.0, 5.0], len(members))
        for _ in range(3):
            matrix[members[10:], random.choice(members, len(members) - 10)] += random.normal()
    return matrix


@pytest.mark.parametrize("seed", range(8))
def test_sparse_factors_agree_with_lapack(seed):
    matrix = interleaved_blocks(seed)
    pattern = Pattern(len(matrix), *matrix.nonzero())
    factors, blocks = pattern.factorise(matrix[matrix.nonzero()]), pattern.blocks()
    right = np.random.default_rng(seed).normal(size=(len(matrix), 2))
    assert factors.solve(right) == pytest.approx(np.linalg.solve(matrix, right))
    assert factors.solve(right[:, 0]) == pytest.approx(np.linalg.solve(matrix, right[:, 0]))
    signs = [np.linalg.slogdet(matrix[blocks == k][:, blocks == k]).sign for k in range(3)]
    assert factors.negative_blocks(blocks).tolist() == [sign < 0 for sign in signs]


def test_an_unknown_in_no_equation_is_singular():
    matrix = interleaved_blocks(0)
    matrix[:, 7] = 0.0
    with pytest.raises(SingularError):
        Pattern(len(matrix), *matrix.nonzero()).factorise(matrix[matrix.nonzero()])
