import os
import zipfile

import pytest

from dcp_jax.io.kinds import file_kind, split_name


@pytest.mark.parametrize(
    ("name", "stem", "kind"),
    [
        ("x.matpower.m", "x.matpower", "matpower"),
        ("x.mat.M.gz", "x.mat", "matpower"),
        ("x.m.mat.bz2", "x.m", "mat"),
        ("x.RAW", "x", "psse"),
        ("x.json.gz", "x", "json"),
        ("x.npz", "x", "npz"),
        ("x.xlsm", "x", "xlsx"),
        ("x.tar.xz", "x", "tar"),
        ("x.parquet.csv", "x.parquet", "text"),
    ],
)
def test_the_last_suffix_decides(tmp_path, name, stem, kind):
    path = tmp_path / "in.mat" / name
    assert (split_name(path)[0], file_kind(path)) == (stem, kind)


@pytest.mark.parametrize(
    ("member", "kind"), [("pd.npy", "npz"), ("xl/workbook.xml", "xlsx"), ("a.json", "zip")]
)
def test_an_archive_is_known_by_its_members(tmp_path, member, kind):
    with zipfile.ZipFile(tmp_path / "blob", "w") as archive:
        archive.writestr(member, "")
    assert file_kind(tmp_path / "blob") == kind


@pytest.mark.parametrize(
    ("data", "kind"), [(b"PAR1...", "parquet"), (b"PK\3\4 cut short", "zip"), (b"total", "text")]
)
def test_other_files_are_known_by_their_start(tmp_path, data, kind):
    (tmp_path / "blob").write_bytes(data)
    assert file_kind(tmp_path / "blob") == kind


def test_a_pipe_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert file_kind(tmp_path / "pipe") == "text"
