"""How a tensor is cut, and who owns each row. Neither needs a cluster."""

import numpy as np
import pytest

from const.distributed import grid
from const.distributed.routes import routes
from const.storage.formats import Coo

RNG = np.random.default_rng(0)


def uniform(shape, count=100_000):
    return Coo(shape, tuple(RNG.integers(extent, size=count) for extent in shape), np.arange(count, dtype=float))


def cells(coo, partitions, mode=None):
    sampled = grid.sample(coo, grid.sample_size(partitions))
    layers = grid.choose(sampled, len(coo.values), partitions, mode)
    found = grid.split(coo, grid.cuts(sampled, layers))
    assert np.array_equal(np.sort(np.concatenate([cell.values for cell in found])), coo.values)
    assert len(found) == partitions
    assert max(len(cell.values) for cell in found) < 1.1 * len(coo.values) / partitions
    return layers, found


@pytest.mark.parametrize(
    ("shape", "partitions", "wanted"),
    [
        ((200, 200, 200), 8, (2, 2, 2)),
        ((200, 400, 2), 8, (2, 4, 1)),
        ((50, 50, 5000), 6, (1, 1, 6)),
        ((300, 200, 2), 6, (3, 2, 1)),
    ],
)
def test_the_grid_follows_the_extents(shape, partitions, wanted):
    assert cells(uniform(shape), partitions)[0] == wanted


def test_the_grid_goes_by_rows_in_use_and_not_by_extents():
    coo = uniform((10, 1000))
    assert cells(Coo((1 << 40, 1000), (coo.coords[0] << 30, coo.coords[1]), coo.values), 4)[0] == (1, 4)


def test_a_heavy_slice_is_split_and_a_light_one_is_not():
    coo = uniform((1000, 300, 300))
    coo.coords[0][:60_000] = 500
    holders = sum(np.bincount(cell.coords[0], minlength=1000) > 0 for cell in cells(coo, 4, mode=0)[1])
    assert holders[500] == 4 and np.delete(holders, 500).max() == 1


def test_a_heavy_fiber_is_split_too():
    coo = uniform((5, 4000, 3000))
    coo.coords[0][:90_000] = coo.coords[1][:90_000] = 2
    cells(coo, 4, mode=0)


def test_each_row_has_one_owner_and_goes_only_to_those_that_touch_it():
    touched = [np.flatnonzero(RNG.random(1000) < 0.5) for _ in range(4)] + [np.arange(1000)]
    found = routes(touched, 1000)
    owned = [rows[route.owned] for rows, route in zip(touched, found)]
    assert np.array_equal(np.sort(np.concatenate(owned)), np.arange(1000))
    for me, (rows, route) in enumerate(zip(touched, found)):
        received = [owned[owner][found[owner].lent[me]] for owner in route.borrowed]
        assert all(map(np.array_equal, received, (rows[at] for at in route.borrowed.values())))
        assert np.array_equal(np.sort(np.concatenate([owned[me], *received])), rows)
