import csv

import pytest

from dcp_jax.errors import DcpError
from experiments.pandapower_nets import main


def test_each_net_gets_its_costs_or_its_refusal(capsys):
    main(["--nets", "case5", "example_simple", "--no-bounds"])
    solved, refused = csv.DictReader(capsys.readouterr().out.splitlines())
    assert float(solved["ac"]) == pytest.approx(float(solved["runopp"]), rel=1e-6)
    assert "missing in gen" in refused["refusal"]
    with pytest.raises(DcpError, match="has no 'case2'"):
        main(["--nets", "case2"])
