import numpy as np
import pytest

from gridhelm.models.flow.linear import DENSE_UP_TO, Pattern, SingularError

EQUAL, UNEQUAL = 3, [70, 160]


def interleaved_blocks(seed, cuts):
    """Three shuffled blocks with empty diagonals, and some equations of one unknown."""
    random, size = np.random.default_rng(seed), 3 * DENSE_UP_TO // 2
    matrix = np.zeros((size, size))
    for members in np.split(random.permutation(size), cuts):
        matrix[members, np.roll(members, 1)] = random.choice([-5.0, 5.0], len(members))
        for _ in range(3):
            matrix[members[10:], random.choice(members, len(members) - 10)] += random.normal()
    return matrix


@pytest.mark.parametrize("cuts", [EQUAL, UNEQUAL])
@pytest.mark.parametrize("seed", range(8))
def test_factors_agree_with_lapack_however_often_they_are_used(seed, cuts):
    matrix = interleaved_blocks(seed, cuts)
    pattern = Pattern(len(matrix), *matrix.nonzero())
    factors, blocks = pattern.factorise(matrix[matrix.nonzero()]), pattern.blocks()
    right = np.random.default_rng(seed).normal(size=(len(matrix), 2))
    expected = np.linalg.solve(matrix, right)
    for _ in range(20):
        assert np.allclose(factors.solve(right), expected, rtol=1e-6, atol=1e-12)
        assert np.allclose(factors.solve(right[:, 0]), expected[:, 0], rtol=1e-6, atol=1e-12)
    signs = [np.linalg.slogdet(matrix[blocks == k][:, blocks == k]).sign for k in range(3)]
    assert factors.negative_blocks(blocks).tolist() == [sign < 0 for sign in signs]


def test_a_singular_block_among_equal_ones_is_singular():
    matrix = interleaved_blocks(0, EQUAL)
    rows, columns = matrix.nonzero()
    with pytest.raises(SingularError):
        Pattern(len(matrix), rows, columns).factorise(matrix[rows, columns] * (columns != 7))


def test_an_unknown_in_no_equation_is_singular():
    matrix = interleaved_blocks(0, UNEQUAL)
    matrix[:, 7] = 0.0
    with pytest.raises(SingularError):
        Pattern(len(matrix), *matrix.nonzero()).factorise(matrix[matrix.nonzero()])
