"""A log that was read is judged on the arms that its encoding will serve."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxsketch as js
from jaxsketch.offline._log import read_log

ROWS = 400


def listed(folder):
    """Each row offers two or three of three goods, in any order. One pays for each kind of user."""
    rng, examples, best = np.random.default_rng(0), [], []
    for _ in range(ROWS):
        user, goods = rng.integers(2), rng.permutation(3)[: rng.integers(2, 4)]
        place = rng.integers(len(goods))
        lines = [f"|item good{good}" for good in goods]
        lines[place] = f"0:{-int(goods[place] == user)}:{1 / len(goods)} {lines[place]}"
        examples.append("\n".join([f"shared |user kind{user}", *lines]))
        best.append((np.argmax(goods == user), user in goods))
    (folder / "log").write_text("\n\n".join(examples))
    return js.data.load_log(folder / "log", dim=2**12), *np.transpose(best)


def test_listed_actions_are_modelled_by_their_features(tmp_path):
    log, best, pays = listed(tmp_path)
    robust, plain = js.offline.doubly_robust(best, log), js.offline.importance_weighted(best, log)
    assert robust.value == pytest.approx(pays.mean(), abs=0.01)
    assert np.ptp(robust.interval) < np.ptp(plain.interval)


def test_the_arms_are_those_of_the_encoding(tmp_path):
    rows = pd.DataFrame({"x": [1.0, 4, 2], "a": ["u", "v", "w"], "r": [0, 1, 0]})
    goods = pd.DataFrame({"id": ["w", "v", "u"], "price": [1, 5, 2]})
    roles = {"action": "a", "reward": "r", "propensity": "1/3", "items": goods}
    features = jax.jit(lambda log, *where: js.kit.dense(log.features(*where)))
    where = np.array([2, 0, 1]), np.array([0, 1, 1])
    tables = [js.data.load_log(rows, **roles, dim=dim) for dim in (None, 4)]
    for log in (listed(tmp_path)[0], *tables):
        expected = sparse.csr_array(log.arms(*where)).toarray()
        np.testing.assert_allclose(features(read_log(log).env, *where), expected, atol=1e-6)
