"""The snippets of the README and the tutorial run as they are typed, and every link arrives.

A block of `text` is the output of the block before it.
"""

import io
import re
import shlex
import shutil
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pytest

from dcp_jax.cli import train
from dcp_jax.cli.program import parse

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
HERE_DOCUMENT = re.compile(r"cat > (\S+) <<EOF\n(.*?)EOF\n", re.DOTALL)
VERDICT = re.compile(r"\b(?:bounded|(?:in)?feasible|solved|failed|missing|True|False)\b")
SET_UP = {"source .venv/bin/activate", "make test", "make setup"}


def run_shell(script, dcp):
    for name, contents in HERE_DOCUMENT.findall(script):
        Path(name).write_text(contents)
    shown = ""
    for line in HERE_DOCUMENT.sub("", script).splitlines():
        match shlex.split(line, comments=True):
            case ["make", "train", *settings]:  # the tutorial's run stands in for its result
                given = dict(setting.split("=", 1) for setting in settings)
                parse(train.Options, "make", [given.pop("CASE"), *given.pop("ARGS", "").split()])
                assert not given
            case ["dcp", *arguments, ">", name]:
                Path(name).write_text(output_of(dcp(*arguments)))
            case ["dcp", "train", *arguments]:
                shown += output_of(dcp("train", *arguments, "--steps", 300, "--samples", 400))
            case ["dcp", *arguments]:
                shown += output_of(dcp(*arguments))
            case words:
                assert " ".join(words) in SET_UP
    return shown


def output_of(result):
    assert result.code == 0, result.err
    return result.out


def outline(output):
    """What a brief training keeps: the first line's words, and each line's start and verdicts."""
    lines = output.splitlines()
    starts = [re.match(r"[A-Za-z_]*", line)[0] for line in lines]
    return re.findall(r"[a-z_]{2,}", lines[0]), starts, [*map(VERDICT.findall, lines)]


def follow(page, dcp):
    """Run a page's blocks in order, and count the outputs that were compared."""
    shown, compared = "", 0
    for language, code in BLOCK.findall(page):
        if language == "sh":
            shown = run_shell(code, dcp)
        elif language == "python":
            with redirect_stdout(io.StringIO()) as out:
                exec(code, {})
            shown = out.getvalue()
        else:
            assert language == "text" and outline(shown) == outline(code)
            compared += 1
    return compared


def test_the_tutorial_and_then_the_readme_on_the_tutorial_s_grid(dcp, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("runs/goc500", "runs/six_bus")
    with chdir(tmp_path):
        assert follow((ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), dcp) >= 6
        assert follow(readme.replace("goc500", "examples/six_bus.m"), dcp) >= 1


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_arrive(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken
