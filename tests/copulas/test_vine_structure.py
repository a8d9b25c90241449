import itertools

import numpy as np
import pytest
import pyvinecopulib as pv

from torchcop.copulas.vine import VineStructure


def test_the_first_argument_is_the_earlier_variable_or_the_root():
    assert VineStructure.d_vine([2, 0, 1]).edges == [(2, 0, ()), (0, 1, ()), (2, 1, (0,))]
    assert VineStructure.c_vine([2, 0, 1]).edges == [(2, 0, ()), (2, 1, ()), (0, 1, (2,))]
    assert str(VineStructure.d_vine(3)).splitlines()[1:] == ["tree 0: (0, 1)  (1, 2)", "tree 1: (0, 2 | 1)"]


def test_the_constructors_agree():
    assert VineStructure([[(0, 1), (1, 2)], [(0, 2, {1})]]) == VineStructure.d_vine(3)
    assert VineStructure.d_vine(6).truncate(2) == VineStructure.d_vine(6, trees=2) != VineStructure.d_vine(6)
    structure = VineStructure.from_matrix([[4, 4, 4, 4], [3, 3, 3, 0], [2, 2, 0, 0], [1, 0, 0, 0]])
    assert structure.trees[1:] == (((0, 2, (3,)), (1, 2, (3,))), ((0, 1, (2, 3)),))
    assert structure.order == (3, 2, 1, 0)


@pytest.mark.parametrize("trees", [1, 2, 4])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_order_is_found_whenever_a_search_of_all_orders_finds_one(trees, seed):
    structure = VineStructure.from_matrix(pv.RVineStructure.sample(5, seeds=[seed]).matrix).truncate(trees)

    def is_a_vine(columns):
        counts = [sum({a, b, *given} <= set(columns) for a, b, given in tree) for tree in structure.trees]
        return counts == [max(len(columns) - 1 - level, 0) for level in range(trees)]

    orders = {each for each in itertools.permutations(range(5)) if all(is_a_vine(each[:size]) for size in range(1, 5))}
    for size in range(1, 5):
        for first in map(set, itertools.combinations(range(5), size)):
            order = structure._graph.order(structure.order, first)
            assert order in orders
            assert (set(order[:size]) == first) == any(set(each[:size]) == first for each in orders)


PATH = [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize(
    ("trees", "message"),
    [
        ([PATH, [(0, 2, [1]), (0, 3, [2])]], r"\(0, 3 \| 2\) of tree 1 breaks the proximity condition"),
        ([[(0, 1), (1, 2), (2, 0)]], "closes a cycle"),
        ([PATH, [(0, 2, [1]), (2, 0, [1])]], "repeats an edge"),
        ([PATH, [(0, 2, [1])]], "needs 2 edge"),
        ([[(1, 2), (2, 3)]], "outside 0 to 2"),
        ([[(0, 0)]], "twice"),
        ([PATH, [(0, 2), (1, 3)]], "must be given 1 column"),
        ([[(0, 1)], []], "at most 1 tree"),
        ([[(0, 1.5)]], "An edge is"),
        ([], "needs an order"),
    ],
)
def test_bad_trees_are_named(trees, message):
    with pytest.raises(ValueError, match=message):
        VineStructure(trees)


def test_bad_orders_and_matrices_are_named():
    with pytest.raises(ValueError, match="once"):
        VineStructure.d_vine([0, 1, 1])
    with pytest.raises(ValueError, match="cannot be sampled in the order"):
        VineStructure([PATH], order=[0, 3, 1, 2])
    with pytest.raises(ValueError, match="from 0 to 2, not 3"):
        VineStructure.d_vine(3).truncate(3)
    with pytest.raises(ValueError, match="square"):
        VineStructure.from_matrix(np.ones((2, 3)))
    with pytest.raises(ValueError, match="anti-diagonal"):
        VineStructure.from_matrix([[3, 0, 0], [1, 2, 0], [2, 1, 1]])
    with pytest.raises(ValueError, match="proximity"):
        VineStructure.from_matrix([[2, 3, 4, 4], [4, 4, 3, 0], [3, 2, 0, 0], [1, 0, 0, 0]])
