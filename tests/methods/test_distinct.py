"""Two classes with the same fields must not be taken for each other by `jit`."""

import itertools

import jax

from jaxsketch import policies
from jaxsketch._core._optional import accepts
from jaxsketch._core._pytree import Packed, pytree
from jaxsketch.policies.catalogue import NAMED


def test_named_policies_share_a_compiled_run_only_if_made_of_the_same_classes():
    made = {
        name: make(sketch_size=4) if accepts(make, "sketch_size") else make()
        for name, make in NAMED.items()
    } | {"per_arm": policies.per_arm(policies.oful())}
    for (name, one), (other_name, other) in itertools.combinations(made.items(), 2):
        same_run = jax.tree.structure(Packed.of(one)) == jax.tree.structure(Packed.of(other))
        same_classes = str(jax.tree.structure(one)) == str(jax.tree.structure(other))
        assert same_classes or not same_run, (name, other_name)


def test_any_two_classes_are_told_apart():
    @pytree
    class First:
        answer = 1

    @pytree
    class Second:
        answer = 2

    ask = jax.jit(lambda packed: packed.unpack().answer)
    assert [ask(Packed.of(First())), ask(Packed.of(Second()))] == [1, 2]
