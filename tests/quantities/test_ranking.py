import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mapcube.quantities.ranking import largest_first


@given(st.lists(st.tuples(st.integers(-5, 5), st.floats(-3e-7, 3e-7))), st.sampled_from([1e-9, 1, 100.5, 1e9]))
def test_rounding_never_changes_the_order(pairs, unit):
    exact = sorted(range(len(pairs)), key=lambda k: -pairs[k][0])
    assert largest_first([unit * value * (1 + error) for value, error in pairs]).tolist() == exact


def test_a_difference_has_the_rounding_of_its_terms():
    assert largest_first([99.99, 100.01]).tolist() == [1, 0]
    assert largest_first([99.99, 100.01], scale=[1e6, 500]).tolist() == [0, 1]


def test_unknown_values_are_last():
    assert largest_first([np.nan, 1, np.inf, np.nan, -np.inf, np.inf]).tolist() == [2, 5, 1, 4, 0, 3]
