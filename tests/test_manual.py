"""The manual's examples. All must parse, and all that need no cluster, product or checkout are run."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pytest

import fbmreg
from fbmreg.cli import main
from fbmreg.io.configs import resolve_settings
from tests.support.pairs import SHIFTED, make_pair, read, run, write

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN = [page for page in PAGES if page.stem not in ("products", "hyperion", "velocities")]  # the last has its own test


def blocks(page):
    return re.findall(r"(?ms)^(<!-- not run[^\n]*\n)?```(\w+)\n(.*?)^```", page.read_text("utf-8"))


def run_in_shell(code):
    """Plain commands run in this process, which is quicker."""
    if not all(re.fullmatch(r"fbmreg [-\w ./]+", line) for line in code.splitlines()):
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True, env=environment)
        return
    for line in code.splitlines():
        outcome = run(*line.split()[1:])
        assert outcome.exit_code == 0, outcome.stderr


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.trial] * (page.stem != "README")) for page in RUN if blocks(page)],
    ids=lambda page: page.stem,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    moving = read(make_pair(tmp_path, SHIFTED, shape=(128, 144)).moving)
    Path("scenes").mkdir()
    for name, values in {
        "all_bands": np.array([moving] * 2),
        "clouds": np.triu(moving, 90),
        "scenes/a": moving,
    }.items():
        write(Path(f"{name}.tif"), values)
    names = {}
    for skipped, language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("config.toml").write_text(code)
            assert resolve_settings({}, Path("config.toml")) != resolve_settings({})
        elif language == "sh" and not skipped and "scripts/" not in code:
            run_in_shell(code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_parse_and_links_lead_somewhere(page):
    for _, _, code in blocks(page):
        for line in re.findall(r"(?m)(?:^|\| )fbmreg ([^|>\n]+)", code):
            parse(shlex.split(line, comments=True))
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^-\w ]", "", each.lower()).replace(" ", "-") for each in headings]


def parse(words):
    command = main
    while isinstance(command, click.Group):
        command = command.commands[words.pop(0)]
    command.make_context("fbmreg", words)


@pytest.mark.parametrize("command", main.commands.values(), ids=str)
def test_the_examples_in_the_help_parse(command):
    for each in (command, *getattr(command, "commands", {}).values()):
        parse(each.help.split("Example: fbmreg ")[1].split())


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"(?m)^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"))
    assert set(fbmreg.__all__) - {"__version__"} <= set(listed)
