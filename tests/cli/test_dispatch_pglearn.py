import pytest


def test_a_dataset_is_written_once_and_then_certified(dcp, case, tmp_path):
    (loads := tmp_path / "loads.csv").write_text(dcp("sample", case, "--count", 10).out)
    folder, quick = tmp_path / "data", ("--gap", "inf", "--json")
    command = "dispatch", case, loads, *quick, "--out", folder / "all.npz", "--pglearn", folder
    written = dcp(*command)
    assert "quadratic costs" in written.err and f"the dataset is in {folder}" in written.err
    names = sorted(path.name for path in folder.iterdir())
    assert names == ["all.npz", "case.json", "infeasible", "test", "train"]
    costs = {row["id"]: row["cost"] for row in written.json}
    judged = dcp("certify", folder, folder, *quick).json
    assert [(row["verdict"], row["cost"]) for row in judged] == [
        ("feasible", pytest.approx(costs[row["id"]])) for row in judged
    ]
    assert len(judged) == 2
    again = dcp(*command)
    assert again.code == 1 and "never replaced" in again.err and not again.out
    assert "cannot go with --shed" in dcp(*command, "--shed", 1000).err
