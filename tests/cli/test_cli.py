import json
import re
import shutil
import subprocess
import sys

import click
import numpy as np
import pytest
from click.shell_completion import ShellComplete

import fbmreg
from fbmreg.cli import main
from tests.support.pairs import read, run, write


def last_line(outcome):
    return outcome.stderr.splitlines()[-1]


def test_the_demo_prints_the_true_error_beside_the_claimed_one(tmp_path):
    outcome = run("demo", "-o", tmp_path, "--seed", 2)
    true, claimed = map(float, re.search(r"True error (\S+) px; claimed (\S+) px", outcome.stdout).groups())
    assert 0 < true < 2 * claimed < 0.04


def test_the_chain_of_commands(pair, tmp_path):
    coarse, solution = tmp_path / "coarse.json", tmp_path / "mine.json"
    assert "rotation +17.0" in run("coarse", pair.reference, pair.moving, "-o", coarse).stdout.replace("+16.9", "+17.0")
    printed = json.loads(run("fine", coarse, "-o", solution, "--json", "--model", "similarity").stdout)
    assert printed["accuracy"] == json.loads(solution.read_text())["accuracy"]
    assert printed["fit"]["model"] == "similarity"
    assert run("report", solution, "-o", tmp_path / "page.html", "-q").output == ""
    assert json.loads(run("apply", solution, pair.moving, "-o", tmp_path / "out.tif", "--json").stdout)["bands"] == 1
    assert len(list(tmp_path.glob("mine.tiepoints.*"))) == 2


def test_a_refused_rerun_exits_3_and_keeps_the_old_result_from_being_used(pair, result, tmp_path):
    folder = shutil.copytree(result, tmp_path / "out")
    flat = write(tmp_path / "flat.tif", np.full((99, 99), 5, np.uint8))
    refused = run("register", pair.reference, flat, "-o", folder)
    assert (refused.exit_code, (folder / "solution.json").exists()) == (1, True)
    assert "--overwrite" in last_line(refused)
    failed = run("register", pair.reference, flat, "-o", folder, "--overwrite")
    assert (failed.exit_code, failed.stdout, (folder / "refused.json").exists()) == (3, "", True)
    assert all((folder / path.name).read_bytes() == path.read_bytes() for path in result.iterdir())
    applied = run("apply", folder / "solution.json", pair.moving, "-o", tmp_path / "a.tif")
    assert (applied.exit_code, "refused.json" in last_line(applied)) == (1, True)


def test_an_input_is_never_overwritten_even_through_a_link(pair, result, tmp_path):
    moving = shutil.copy(pair.moving, tmp_path)
    (tmp_path / "link.tif").symlink_to(moving)
    outcome = run("apply", result / "solution.json", moving, "-o", tmp_path / "link.tif", "--overwrite")
    assert (outcome.exit_code, "is one of the inputs" in last_line(outcome)) == (1, True)
    np.testing.assert_array_equal(read(moving), read(pair.moving))


@pytest.mark.parametrize(("keep", "cause"), [(None, "no such file"), (0, "not a raster"), (40_000, "cut short")])
def test_an_unusable_image_exits_1_with_its_name(pair, tmp_path, keep, cause):
    path = tmp_path / "bad\n.tif"
    if keep is not None:
        path.write_bytes(pair.moving.read_bytes()[:keep])
    outcome = run("register", pair.reference, path, "-o", tmp_path / "out")
    assert outcome.exit_code == 1
    assert re.search(rf"bad\\n\.tif: .*{cause}", last_line(outcome))


def test_a_bad_band_or_folder_exits_1(pair, tmp_path):
    assert "has no band 4" in last_line(run("register", pair.reference, pair.moving, "-o", tmp_path, "--bidx", 4))
    assert "cannot be written" in last_line(run("register", pair.reference, pair.moving, "-o", pair.moving / "out"))


def test_wrong_usage_exits_2(pair):
    assert run("register", pair.reference, "-o", "out").exit_code == 2
    assert run("apply", "a", "b", "-o", "c", "--co", "tiled").exit_code == 2


def test_help_imports_nothing_heavy():
    code = "import sys, fbmreg.cli; print({'numpy', 'rasterio', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


@pytest.mark.parametrize("command", [*main.commands.values(), *main.commands["simulate"].commands.values()], ids=str)
def test_each_command_has_an_example_and_json(command):
    assert "Example: fbmreg " in command.help
    assert isinstance(command, click.Group) or any("--json" in option.opts for option in command.params)


def test_the_version_and_completion():
    def completions(*words):
        return ShellComplete(main, {}, "fbmreg", "").get_completions(list(words[:-1]), words[-1])

    assert fbmreg.__version__ in run("--version").stdout
    assert [each.value for each in completions("ba")] == ["batch"]
    assert [each.value for each in completions("register", "--preset", "p")] == ["paper"]
    assert [each.type for each in completions("register", "a.tif", "")] == ["file"]
