"""Every field of every RAW record, in each revision, given and left to its default."""

import itertools
import re

import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases.psse.network import network_data
from dcp_jax.cases.report import Notes
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from tests.cases.samples import read

REVISIONS = [32, 33, 34, 35]
OWNERS = "2:1 0.4:1 3:0 0.3:1 4:0 0.2:1 5:0 0.1:1"


def template(revision, units=1):
    """A file's lines. A field is `value:default`, `value!` if it has no default, or left alone."""

    def since(first, fields):
        return fields if revision >= first else ""

    def rates(first):
        return " ".join(f"{first + k}:0" for k in range(12 if revision >= 34 else 3))

    def bus(number, kv, kind):
        limits = since(33, "1.07:1.1 0.93:0.9 1.2:1.1 0.8:0.9")
        return f"{number}! 'B':'' {kv} {kind}:1 2:1 3:1 4:1 0.98:1 -3:0 {limits}"

    def transformer(third, status):
        codes = f"{units}:1 {units}:1 {min(units, 2)}:1 0.003:0 0.02:0"
        return f"1! 2! {third} '2':'1' {codes} 1:2 'T':'' {status}:1 {OWNERS} {since(33, 'Yy:Y')}"

    def ratio(kv):
        return f"{1.03 * kv}:{kv} {kv + 1}:0" if units == 2 else f"1.03:1 {kv + 1}:0"

    def winding(kv, shift):
        control = f"1:0 2:0 {since(34, '1:0')} 1.2:1.1 0.8:0.9 1.05:1.1 0.95:0.9 17:33 0:0"
        return f"{ratio(kv)} {shift}:0 {rates(kv)} {control} 0.01:0 0.02:0 30:0"

    def generator(status, mode, pmin):
        return (
            f"1! '2':'1' 9:0 8:0 70:9999 -60:-9999 1.02:1 2:0 {since(35, '1:0')} 90:80 0.01:0 "
            f"0.2:1 0.02:0 0.1:0 1.04:1 {status}:1 50:100 150:9999 {pmin} {since(35, '1:0')} "
            f"{OWNERS} {mode}:0 0.9:1"
        )

    def converter(number):
        return f"{number}! 2 20 5 0.1 5 200 0.5:1 1.1:1 1.4:1.5 0.6:0.51 0.01:0.00625"

    def each(line):
        """A record in service, and one out of service of which only the status is varied."""
        return [line.format(1), re.sub(r"(?<!}):\S+", "", line).format(0)]

    name, unit = since(34, "'L':''"), since(35, "'2':'1'")
    sections = [
        *[[]] * (revision >= 34),
        [bus(1, "220:0" if units == 1 else 220, 3), bus(2, 110, 2), bus(3, 20, 1), bus(4, 20, 4)],
        each(
            "2! '2':'1' {}:1 2:2 3:3 40:0 11:0 5:0 4:0 3:0 -2:0 4:4 0:1 "
            f"{since(33, '1:0')} {since(34, '7:0 6:0 1:0')}"
        ),
        each("3! '2':'1' {}:1 1.5:0 12:0"),
        [generator(1, 1, "5:-9999"), generator(0, 0, 5), generator(1, 2, 5), generator(1, 3, 5)],
        each(
            f"1! 3! '2':'1' 0.01:0 0.1! 0.04:0 {name} {rates(60)} 0.001:0 0.002:0 0.003:0 0.004:0 "
            f"{{}}:1 2:1 12:0 {OWNERS}"
        ),
        *[each(f"2! 3! '2':'1' 0.0002:0.0001 {rates(70)} {{}}:1 0:1 2:1 2:1 'S':''")]
        * (revision >= 34),
        [
            *(transformer("0:0", 1), "0.02:0 0.12! 50:80", winding(220, 5), ratio(110)),
            *(transformer("0:0", 0), "0.03:0 0.13! 50:80", winding(220, 6), ratio(110)),
            transformer(3, 3),
            "0.01:0 0.2! 60:80 0.02:0 0.3! 70:80 0.03:0 0.4! 40:80 1.01:1 2:0",
            *(winding(220, 1), winding(110, 2), winding(20, 3)),
        ],
        [],
        ["'D' 1:0 5! -30! 200! 150:0 1:0 0.1:0 'R':'I'", converter(1), converter(2)],
        *[[]] * 7,
        ["'F' 1 0:0 0 10:0"],
        each(
            f"2! {unit} 0:1 1:0 {{}}:1 1.05:1 0.95:1 3:0 {since(35, '1:0')} 50:100 'V':'' 14:0 "
            f"{since(35, '1:1')} 2:0 7:0"
        ),
    ]
    lines = [f"0:0 80 {revision} 1:0 1:0 50:60", "title", "title"]
    lines += [line for section in sections for line in (*section, "0")]
    return [line.split() for line in [*lines, "Q"]]


def given(fields):
    return [field.partition(":")[0].rstrip("!") for field in fields]


def text(rows, row=0, fields=None):
    return "\n".join(
        map(",".join, [*rows[:row], rows[row] if fields is None else fields, *rows[row + 1 :]])
    )


@pytest.fixture
def raw(tmp_path):
    def report(lines, *edit):
        return read(tmp_path, text(list(map(given, lines)), *edit), "all.raw", "generation")

    return report


@pytest.mark.parametrize(("revision", "units"), [*((x, 1) for x in REVISIONS), (33, 2), (33, 3)])
def test_a_blank_or_omitted_field_is_its_default(revision, units):
    lines, compared = template(revision, units), 0
    rows = list(map(given, lines))

    def data(row, fields):
        """All that the grid is made from, which is much quicker to get than the grid."""
        notes = Notes()
        return network_data(text(rows, row, fields), notes), notes

    # Only transformers have units.
    windings = [row for row, line in enumerate(lines) if "17:33" in line]
    for row in range(len(lines)) if units == 1 else range(windings[0] - 2, windings[-1] + 1):
        values, defaults = rows[row], [field.partition(":")[2] for field in lines[row]]
        for k in itertools.compress(range(len(values)), defaults):
            blank, written = ([*values[:k], x, *values[k + 1 :]] for x in ("", defaults[k]))
            assert data(row, blank) == data(row, written), (row, k)
            if all(defaults[k:]):
                assert data(row, values[:k]) == data(row, values[:k] + defaults[k:]), (row, k)
            compared += 1
    assert compared > 100


@pytest.mark.parametrize("revision", REVISIONS)
def test_a_field_without_a_default_must_be_given(raw, revision):
    lines = template(revision)
    for row, line in enumerate(lines):
        for k in (k for k, field in enumerate(line) if field.endswith("!")):
            with pytest.raises(DcpError, match=f"line {row + 1}: .* is missing, and has no def"):
                raw(lines, row, given([*line[:k], "", *line[k + 1 :]]))


def test_the_base_power_is_100_by_default(raw):
    assert raw(template(33), 0, ["", "", "33"]).grid.base_mva == 100


@pytest.mark.parametrize("revision", REVISIONS)
def test_each_revision_has_its_fields_in_its_own_places(raw, revision):
    grid = raw(template(revision)).grid
    gen, base, v = grid.gen, 80, 0.98
    assert_allclose(base * grid.smax[:4], [60, 220, 220, 110])
    assert_allclose(base * gen.pmax, [150] * 3)
    assert_allclose(base * gen.pmin, [5] * 3)
    assert_allclose(gen.capability.high_slope, [0, 0.19**0.5 / 0.9, 0.19**0.5 / 0.9])
    assert_allclose(base * grid.y_shunt.sum(), 1.5 + 26j)
    assert_allclose(grid.y_ff[0] + grid.y_ft[0], 0.001 + 0.022j)
    assert_allclose(grid.y_tt[0] + grid.y_tf[0], 0.003 + 0.024j)
    assert grid.vmax[0] == (1.07 if revision > 32 else 1.1)
    distributed = 7 + 6j if revision >= 34 else 0
    load = 40 + 11j + (5 + 4j) * v + (3 + 2j) * v**2 - distributed
    assert_allclose(base * (grid.pd[1] + 1j * grid.qd[1]), load)


def test_distributed_generation_counts_only_when_it_is_on(raw):
    lines = template(35)
    row = next(k for k, line in enumerate(lines) if "40:0" in line)
    on, off = raw(lines), raw(lines, row, [*given(lines[row])[:-1], "0"])
    assert_allclose(80 * (off.grid.pd - on.grid.pd).sum(), 7)
    assert "net load" in "".join(on.applied) and "net load" not in "".join(off.applied)


@pytest.mark.parametrize(("revision", "position"), [(33, 13), (34, 22), (34, 23), (35, 23)])
def test_a_correction_table_is_refused_only_where_a_transformer_names_it(raw, revision, position):
    lines = template(revision)
    plain = raw(lines)
    lines.insert(next(k for k, x in enumerate(lines) if x[0] == "'D'") + 5, ["6", "0.9", "1.1"])
    assert grid_differences(raw(lines).grid, plain.grid) == []
    row = next(k for k, line in enumerate(lines) if "17:33" in line)
    lines[row][position] = "6"
    with pytest.raises(DcpError, match=f"line {row - 1}: .*impedance correction"):
        raw(lines)
