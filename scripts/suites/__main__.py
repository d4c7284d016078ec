"""Measure fbmreg, and print a table for each part.

NAMES are suites or their parts, which --list shows. Without any, all run but a few long ones. With --compare, the exit
status is 1 if a pair changed its outcome, a figure got worse beyond its noise, or a part has no stored cases.
Run nothing else meanwhile, as some parts are timed.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from studies.releases import Release, commit_name

from suites import SUITES, figures, manual, parts_of
from suites.compare import compare
from suites.headline import headline
from suites.parts import Bench, Part

_MEASURED_COMMIT = "FBMREG_BENCHMARK_COMMIT"  # set in the process that --commit starts
_NO_IMAGERY = (
    "Left out, for want of real scenes: {}.\nName their folder with --imagery or FBMREG_IMAGERY. "
    '"The benchmark" in docs/contributing.md says where they come from.'
)
_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)
_FILE = click.Path(dir_okay=False, path_type=Path)


def chosen_parts(names: Sequence[str], is_quick: bool) -> list[Part]:
    """A part's name starts with its suite's, so that only the suites that are named need to import."""
    chosen = []
    for name in names or SUITES:
        suite = name.partition("-")[0]
        parts = parts_of(suite) if suite in SUITES else []
        if name == suite:
            found = [part for part in parts if part.when in (["quick"] if is_quick else ["quick", "full"])]
        else:
            found = [part for part in parts if part.name == name]
        if names and not found:
            raise click.UsageError(f"there is no suite or part named {name!r}; --list shows them")
        chosen += [part for part in found if part not in chosen]
    return chosen


def run(part: Part, **options: Any) -> dict[str, Any]:
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        cases = dict(part.measure(Bench(Path(folder), **options)))
    entry = figures.entry(part, cases, os.environ.get(_MEASURED_COMMIT) or commit_name())
    click.echo(f"\n## {part.name} ({time.monotonic() - started:.0f} s)\n\n{manual.markdown(part, entry['cases'])}")
    return entry


def run_on(commit: str) -> int:
    """This same command, in a process that imports that commit's fbmreg."""
    with tempfile.TemporaryDirectory() as folder:
        environment = Release.of(commit, Path(folder)).environment() | {_MEASURED_COMMIT: commit_name(commit)}
        environment["PYTHONPATH"] += f"{os.pathsep}{Path(__file__).parents[1]}"
        return subprocess.run(sys.orig_argv, executable=sys.executable, env=os.environ | environment).returncode


def write_manual() -> None:
    parts = {part.name: part for suite in SUITES for part in parts_of(suite)}
    stored = figures.read(figures.STORED)
    for page in manual.PAGES:
        page.write_text(manual.with_tables(page.read_text("utf-8"), parts, stored), "utf-8")


def list_parts() -> None:
    runs = {"quick": "every run", "full": "not with --quick", "named": "only if named"}
    for part in (part for suite in SUITES for part in parts_of(suite)):
        click.echo(f"{part.name:28}{runs[part.when]}{', on real scenes' * part.needs_imagery}")


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--quick", "is_quick", is_flag=True, help="The first cases of the main parts, in under ten minutes.")
@click.option("--compare", "is_compared", is_flag=True, help="Hold the results against the stored ones.")
@click.option(
    "--stored", type=_FILE, default=figures.STORED, help="The file to compare with, if not the committed one."
)
@click.option("--output", "-o", type=_FILE, help="Write the figures into this file, beside other parts that it holds.")
@click.option("--store", is_flag=True, help="Write them into the committed file, and the manual's tables from that.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the first case; the others count on from it.")
@click.option("--runs", type=click.IntRange(1), help="How many seeds each part takes, or how often it times a command.")
@click.option("--commit", help="Measure this commit's fbmreg in place of the checkout's.")
@click.option("--imagery", type=_FOLDER, envvar="FBMREG_IMAGERY", help="The folder of real scenes.")
@click.option("--pair", "pairs", type=_FOLDER, multiple=True, help="For `speed`: reference.tif and moving.tif to time.")
@click.option("--peer", "peers", multiple=True, help="[NAME: ]COMMAND, for `speed-peers` or `tracking`.")
@click.option("--manual", "only_manual", is_flag=True, help="Only write the manual's tables from the committed file.")
@click.option("--list", "only_list", is_flag=True, help="Only list the parts.")
def main(
    names: Sequence[str],
    is_compared: bool,
    stored: Path,
    output: Path | None,
    store: bool,
    commit: str | None,
    only_manual: bool,
    only_list: bool,
    **options: Any,
) -> None:
    if only_list:
        return list_parts()
    if only_manual:
        return write_manual()
    if store and any(options[name] for name in ("is_quick", "seed", "runs", "pairs")):
        raise click.UsageError("the committed figures are of full runs on the default inputs; use --output")
    if output and not output.parent.is_dir():
        raise click.UsageError(f"{output}: its folder does not exist; make it first")
    if commit and _MEASURED_COMMIT not in os.environ:
        sys.exit(run_on(commit))
    before = figures.read(stored) if is_compared else {}
    parts = chosen_parts(names, options["is_quick"])
    left_out = [part for part in parts if part.needs_imagery and not options["imagery"]]
    failed = []
    for part in (part for part in parts if part not in left_out):
        entry = run(part, **options)
        if store:
            headline(figures.read(figures.STORED) | {part.name: entry})  # so that no row that it quotes is lost
        for path in filter(None, [output, store and figures.STORED]):
            figures.update(path, {part.name: entry})
        if is_compared:
            comparison = compare(part, before.get(part.name, {}).get("cases", {}), entry["cases"])
            click.echo(comparison)
            failed += [part.name] * (not comparison.holds)
    if store:
        write_manual()
    if left_out:
        click.echo("\n" + _NO_IMAGERY.format(", ".join(part.name for part in left_out)), err=True)
    if is_compared:
        click.echo(f"\nThese parts do not hold: {', '.join(failed)}." if failed else "\nEvery part that ran holds.")
    sys.exit(bool(failed) or left_out == parts)


if __name__ == "__main__":
    main(prog_name="scripts/benchmark")
