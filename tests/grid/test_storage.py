import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

from dcp_jax.cases import load_case, recover_origin
from dcp_jax.errors import DcpError
from dcp_jax.grid import Capability, Origin
from dcp_jax.grid.storage import grid_differences, grid_digest, load_grid, save_grid
from tests.random_grids import random_grid


def test_round_trip_is_exact(tmp_path):
    grid = random_grid(0)
    no_lines = jax.tree.map(lambda x: x[:0], grid.dcline)
    topology = dataclasses.replace(grid.topology, dc_f_bus=[], dc_t_bus=[])
    for original in (grid, dataclasses.replace(grid, dcline=no_lines, topology=topology, name="é")):
        save_grid(original, tmp_path / "grid.npz")
        loaded = load_grid(tmp_path / "grid.npz")
        assert jax.tree.structure(loaded) == jax.tree.structure(original)
        for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_optional_fields_and_the_origin_are_stored(tmp_path):
    plain = random_grid(0)
    origin = Origin(("é\n",), (3, 5), None, (), (1, 2), ((7, 4),))
    lines = Capability(*np.arange(4.0 * plain.n_gen).reshape(4, -1))
    gen = dataclasses.replace(plain.gen, capability=lines)
    grid = dataclasses.replace(plain, imax=plain.smax / 2, gen=gen, origin=origin)
    save_grid(grid, tmp_path / "grid.npz")
    loaded = load_grid(tmp_path / "grid.npz")

    assert grid_digest(loaded) == grid_digest(grid) != grid_digest(plain)
    assert vars(loaded.origin) == vars(origin)
    assert grid_digest(dataclasses.replace(plain, origin=origin)) == grid_digest(plain)
    assert grid_differences(dataclasses.replace(plain, origin=origin), plain) == []
    assert grid_differences(dataclasses.replace(plain, imax=grid.imax), plain) == ["imax"]
    assert len(grid_differences(plain, grid)) == 5


def test_format_1_keeps_its_digest_and_admits_to_having_no_rows(tmp_path):
    path = Path(__file__).parents[1] / "stored/run-format-1/grid.npz"
    grid = load_grid(path)
    with np.load(path) as archive:
        assert grid_digest(grid) == archive["digest"].item()
    save_grid(grid, tmp_path / "again.npz")
    with pytest.raises(DcpError, match="without the row numbers"):
        load_grid(tmp_path / "again.npz").origin.require_rows()


def test_rows_are_recovered_only_for_an_unchanged_pglib_case():
    published = load_case("goc500", "linear")
    stored = dataclasses.replace(published, origin=Origin(lost=True))
    assert published.gen_ids[-1] > published.n_gen  # some rows are out of service
    np.testing.assert_array_equal(recover_origin(stored).gen_ids, published.gen_ids)
    assert recover_origin(dataclasses.replace(stored, vmax=stored.vmax + 0.01)).origin.lost


def test_digest_sees_every_number_but_not_the_name():
    grid = random_grid(0)
    leaves, structure = jax.tree.flatten(grid)
    others = [dataclasses.replace(grid, base_mva=10.0)]
    for k, leaf in enumerate(leaves):
        others.append(structure.unflatten([*leaves[:k], -leaf - 1e-9, *leaves[k + 1 :]]))
    for name, indices in dataclasses.asdict(grid.topology).items():
        topology = dataclasses.replace(grid.topology, **{name: indices + 1})
        others.append(dataclasses.replace(grid, topology=topology))

    assert len({grid_digest(g) for g in (grid, *others)}) == len(others) + 1
    assert all(len(grid_differences(grid, other)) == 1 for other in others)
    assert grid_digest(dataclasses.replace(grid, name="other", base_mva=100)) == grid_digest(grid)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 4}, "format 4 is newer"),
        ({"origin": np.frombuffer(b"{}", np.uint8)}, "checksum"),
        ({"name": "other"}, "checksum"),
        ({"format": "x"}, "not a grid"),
        ({"vmax": np.ones(8)}, "checksum"),
    ],
)
def test_altered_file_is_refused(tmp_path, changes, message):
    path = tmp_path / "grid.npz"
    save_grid(random_grid(0), path)
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | changes)
    with pytest.raises(DcpError, match=message):
        load_grid(path)


def test_flipped_bytes_never_give_another_grid(tmp_path):
    grid, path = random_grid(0), tmp_path / "grid.npz"
    save_grid(grid, path)
    good, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for position in rng.integers(len(good), size=150):
        damaged = bytearray(good)
        damaged[position] ^= rng.integers(1, 256)
        path.write_bytes(damaged)
        try:
            assert grid_differences(load_grid(path), grid) == []
        except DcpError:
            refused += 1
    assert refused > 75
