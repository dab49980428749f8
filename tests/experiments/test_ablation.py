from dataclasses import replace
from typing import get_args

from dcp_jax.training.recipe import DEFAULT
from experiments import ablation


def gaps(capsys, case, *flags):
    ablation.main(["--cases", case, "--steps", "200", *flags])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[4:]]
    return {part.strip(): gap.strip() for _, part, gap, _ in rows}


def test_a_row_holds_the_gap_of_a_trained_model(case, capsys):
    found = gaps(capsys, case, "--without", "nothing", "survey", "--instances", "3")
    assert 0 < float(found["nothing"]) < 5
    assert found["survey"] == "-"  # so short a training has none


def test_varied_instances_are_judged_against_their_own_costs(case, capsys):
    found = gaps(capsys, case, "--without", "nothing", "--instances", "8", "--vary", "costs")
    assert 0 < float(found["nothing"]) < 5


def test_every_part_changes_the_recipe():
    recipes = {replace(DEFAULT, **change) for change in ablation.WITHOUT.values()}
    assert len(recipes) == len(get_args(ablation.Part))
