from dataclasses import replace

import pytest

from dcp_jax import DcpError
from dcp_jax.studies import read_outages

TABLE = "function chgtab = contab\ndefine_constants;\nchgtab = [\n{}\n];\n"


@pytest.fixture
def read(small_grid, tmp_path):
    """Branch 2 of this grid's file is out of service, and two of its branches share a name."""
    known = {"branch_names": ("L1", "twin", "twin"), "gen_names": ("Mill, east", "gen 1")}

    def read(name, text, **more):
        (tmp_path / name).write_text(TABLE.format(text) if name.endswith(".m") else text)
        origin = replace(small_grid.origin, branch_rows=(1, 3, 4), **known, **more)
        found = read_outages(tmp_path / name, replace(small_grid, origin=origin))
        return dict(zip(found.names, found.parts, strict=True))

    return read


def test_a_change_table_groups_rows_by_label(read):
    rows = """7 0 CT_TBRCH 3 BR_STATUS CT_REP 0;
        2 0.1 2 2 8 1 0;
        5 0 CT_TBRCH 2 BR_STATUS CT_REP 0;
        6 0 CT_TGEN 3 GEN_STATUS CT_REP 0;
        7 0 CT_TGEN 1 GEN_STATUS CT_REP 0;"""
    with pytest.warns(UserWarning, match="in service: branch 2, generator 3"):
        assert read("contab.m", rows) == {"7": [1, 3], "2": [4]}


def test_a_list_takes_numbers_and_names(read):
    text = """name,parts
        # a comment
        a, branch 4, Generator_2
        b: L1; "Mill, east"
        "c, d"\tbranch 1 branch:3,,
        """
    assert read("list.txt", text) == {"a": [2, 4], "b": [0, 3], "c, d": [0, 1]}


def test_an_outage_that_may_open_a_merged_tie_is_left_out_whole(read):
    with pytest.warns(UserWarning, match="merged tie: the outages a"):
        assert read("list.txt", "a,branch 1,branch 2\nb,branch 3", merged=((8, 7),)) == {"b": [1]}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("t.m", "1 0 CT_TBRCH 1 RATE_A CT_REP 0", "line 4: only changes that set"),
        ("t.m", "1 0 CT_TBRCH 1 BR_STATUS CT_REP 1", "only changes that set"),
        ("t.m", "1 0 CT_TBRCH 1 BR_STATUS CT_ADD 0", "only changes that set"),
        ("t.m", "1 0 CT_TGEN 1 BR_STATUS CT_REP 0", "only changes that set"),
        ("t.m", "1 0 CT_TGEN 0 GEN_STATUS CT_REP 0", "one row, from 1"),
        ("t.m", "1 0 CT_TGEN 1.5 GEN_STATUS CT_REP 0", "one row, from 1"),
        ("t.m", "1 CT_TGEN 1 GEN_STATUS CT_REP 0", "7 columns"),
        ("t.m", "1 0 CT_TBRCH 5 BR_STATUS CT_REP 0", "line 4: branch 5 is not among"),
        ("t.m", "1 0 CT_TGEN 4 GEN_STATUS CT_REP 0", "generator 4 is not among"),
        ("t.m", "", "no outage"),
        ("t.csv", "branch 1", "line 1: an outage needs a name"),
        ("t.csv", "branch 1, branch 3", "line 1: an outage needs a name"),
        ("t.csv", "a,branch 1\na,branch 3", "line 2: the name 'a' is used twice"),
        ("t.csv", "a,branch 1-3", "is not `branch N`"),
        ("t.csv", "a,3", "is not `branch N`"),
        ("t.csv", "a,twin", "may mean branch 3, branch 4"),
        ("t.csv", "a,gen 1", "may mean generator 2, generator 1"),
    ],
)
def test_what_is_in_doubt_is_refused(read, name, text, cause):
    with pytest.raises(DcpError, match=f"{name}: .*{cause}"):
        read(name, text)
