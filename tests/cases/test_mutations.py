"""Whatever is done to a case, reading it gives a sound grid or a `DcpError`."""

import json
import random
import re

import numpy as np
import pytest

from dcp_jax.cases import read_case
from dcp_jax.errors import DcpError
from dcp_jax.grid.invariants import require_valid
from tests.cases.samples import DCLINE, RAW, TEXT, mat, pglearn, powermodels, read, small

pytestmark = pytest.mark.filterwarnings("error")

TRIALS = 300
EXTRAS = f"""\
mpc.dcline = {DCLINE};
mpc.dclinecost = [1 0 0 3 0 0 10 50 40 300];
mpc.bus_name = {{'a'; 'b%'; "c"}};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;
if 1, mpc.bus(:, [PD QD]) = mpc.bus(:, 3:4) / sqrt(2^2); else, x = 1; end
mpc.branch(end+1, :) = mpc.branch(1, :); mpc.branch(2, 6) = 40; mpc.branch(1, :) = [];
"""
NUMBERS = [0, -1, 1, 2, 4, 7, 0.5, 1e-320, 1e-99, 1e99, 1e308, -1e308, np.inf, -np.inf, np.nan]
PIECES = [*"[](){};,:'\"%=.-+*/^~\n \0é", "...", "\n%{\n", "end", "if ", "mpc", "[]", "mpc.bus"]
PIECES += map(str, NUMBERS)
OBJECTS = [None, "", "x", True, [], [[]], [[1], []], [[[1]]], [1, [2]], {}, {"a": 1}, 10**400]


def mutate_text(rng, text=TEXT + EXTRAS):
    parts = re.findall(r"[\w.]+|.|\n", text)
    for _ in range(rng.randint(1, 3)):
        k = rng.randrange(len(parts))
        parts[k : k + rng.choice([0, 1, 1, 1, 8])] = rng.choices(PIECES, k=rng.choice([0, 1, 1, 2]))
    return "".join(parts)


def mutate_bytes(rng):
    data = bytearray(mat({"mpc": small(internal={"branch_is": [1j]})}))
    for _ in range(rng.randint(1, 4)):
        data[rng.randrange(120, len(data))] = rng.choice([0, 1, 2, 14, 255, rng.randrange(256)])
    return bytes(data)


def mutate_tree(rng, tree):
    for _ in range(rng.randint(1, 2)):
        parent, key = tree, rng.choice(list(tree))
        while isinstance(parent[key], list | dict) and parent[key] and rng.random() < 0.85:
            parent[key] = parent = parent[key].copy()
            key = rng.choice(list(parent if isinstance(parent, dict) else range(len(parent))))
        parent[key] = rng.choice(rng.choice([NUMBERS, NUMBERS, OBJECTS]))
    return tree


def full_dict():
    costs = [[1, 0, 0, 3, 0, 60, 10, 50, 40, 300], [2, 0, 0, 3, 1, 0, 0]]
    case = small(dcline=[DCLINE], gencost=costs * 2, dclinecost=costs[:1], branch_g=[0, 0, 0.1])
    case["gen"] = [[*row, 0, 200, -90, 90, -20, 20] for row in case["gen"]]
    case["branch"][0][2:4] = [0, 0]
    return case


READERS = {
    "m": lambda rng, folder: read(folder, mutate_text(rng)),
    "mat": lambda rng, folder: read(folder, mutate_bytes(rng), "small.mat"),
    "dict": lambda rng, folder: read_case(mutate_tree(rng, full_dict())),
    "json": lambda rng, folder: read(
        folder, json.dumps(mutate_tree(rng, pglearn()["data"])), "case.json"
    ),
    "powermodels": lambda rng, folder: read(
        folder, json.dumps(mutate_tree(rng, powermodels())), "small.json"
    ),
    "raw": lambda rng, folder: read(folder, mutate_text(rng, RAW), "small.raw", "generation"),
}


def assert_sound(report):
    require_valid(report.grid)
    assert json.dumps(report.to_dict(), allow_nan=False)


@pytest.mark.parametrize("kind", READERS)
def test_mutated_input(tmp_path, kind):
    refused = 0
    for seed in range(TRIALS):
        try:
            assert_sound(READERS[kind](random.Random(seed), tmp_path))
        except DcpError:
            refused += 1
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    assert 0.05 * TRIALS < refused < 0.95 * TRIALS
