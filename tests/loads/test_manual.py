"""The examples of docs/loads.md."""

import re
from pathlib import Path

import numpy as np

from dcp_jax import load_case
from dcp_jax.loads import read_loads

PAGE = (Path(__file__).parents[2] / "docs" / "loads.md").read_text(encoding="utf-8")


def test_each_table_starts_with_the_nominal_load_of_its_grid(tmp_path, warned):
    grid, tables = load_case("5_pjm"), re.findall(r"```csv\n(.*?)```", PAGE, re.DOTALL)
    assert len(tables) == 5
    for table in tables:
        (tmp_path / "loads.csv").write_text(table)
        loads = read_loads(tmp_path / "loads.csv", grid)
        np.testing.assert_allclose([loads.pd[0], loads.qd[0]], [grid.pd, grid.qd])
        assert (loads.changes is not None) == ("status" in table)
    assert "ignoring" not in warned()


def test_the_python_example():
    (code,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    names = {}
    exec(code, names)
    assert names["pd"].shape == (3, 14)
