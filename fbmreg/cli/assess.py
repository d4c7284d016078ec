from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import listed
from fbmreg.cli.terminal import Terminal
from fbmreg.errors import OverLimit
from fbmreg.records.text import compass, figure

if TYPE_CHECKING:
    from fbmreg.records.assessment import Assessment
    from fbmreg.records.outcomes import AssessedProducts

_MOST_LISTED = 6  # steps or bands


@click.command()
@options.file("reference")
@options.file("moving", nargs=-1)
@options.output("Folder for the results.")
@click.option(
    "--max-ce90",
    type=click.FloatRange(0, min_open=True),
    metavar="METRES",
    help="Exit 4 if the product's CE90 is larger, in any band.",
)
@options.inputs
@options.coarse
@options.fine
@options.relief
@click.option(
    "--geoid",
    type=float,
    metavar="METRES",
    help="The geoid's height above the ellipsoid, to add to --dem; 0 if that is above the ellipsoid.",
)
@options.settings
@options.scene_list
@options.jobs
@options.scheduler
@options.threads
@options.common
def assess(reference: str, moving: tuple[str, ...], output: str, list_file: str | None, **chosen: Any) -> None:
    """Say how far off MOVING is placed, against REFERENCE.

    Gives its mean error, RMSE, CE90 and internal error in metres, and writes assessment.json, points.csv and
    report.html. No image is resampled. Several products each get a folder, and resume as in `batch`.

    Example: fbmreg assess reference.tif delivery.tif -o check --max-ce90 12
    """
    if not moving and list_file is None:
        raise click.UsageError("Give a MOVING product, or --list.")
    with Terminal(chosen, *moving[:1], reference) as terminal:
        found = fbmreg.assess(reference, moving, output, list_file=list_file, progress=terminal.progress, **chosen)
        are_several = hasattr(found, "products")
        lines = _products_lines(found) if are_several else _product_lines(found)
        terminal.conclude([*lines, f"  written to    {output}"], found.model_dump(mode="json") | {"output": output})
    if are_several:
        _require_all(found)
    elif found.requirement and not found.requirement.is_met:
        raise OverLimit(f"{found.moving.name}: its {found.requirement.description}")


def _require_all(found: AssessedProducts) -> None:
    count, left = len(found.products), found.unassessed
    over = f"{len(found.over_limit)} of {count} products are over --max-ce90"
    if left:
        kind = fbmreg.InputError if any(each.status == "failed" for each in left) else fbmreg.RegistrationError
        also = f", and {over}" * bool(found.over_limit)
        raise kind(f"{len(left)} of {count} products were not assessed{also}; {found.summary} says why")
    if found.over_limit:
        raise OverLimit(f"{over}; {found.summary} says which")


def _product_lines(found: Assessment) -> list[str]:
    def sized(name: str) -> str:
        return found.with_error(f"{name}_m")

    moving, reference = found.moving, found.reference
    bands = [band for band in found.bands if band.is_apart and band.east_m is not None and band.north_m is not None]
    offsets = [f"{band.name} lies {compass(band.east_m or 0, band.north_m or 0)} of it" for band in bands]
    measured = f"{sum(band.east_m is not None for band in found.bands)} of {len(found.bands)} measured"
    apart = f"{measured}, and {len(bands) or 'none'} apart from band {moving.band_name or moving.band}"
    moved, unchecked = found.moved_share, found.unchecked_share
    return [
        f"The product puts the ground {found.mean}, give or take {figure(found.std_mean_m)} m.",
        *listed("requirement", [found.requirement.description] if found.requirement else []),
        f"  CE90, CE95    {sized('ce90')}, {sized('ce95')}",
        f"  RMSE          {sized('rmse')}",
        f"  internal      {sized('internal_rmse')} RMS about the mean",
        f"  finer error   up to {figure(found.finer_rms_m)} m RMS could hide in the tie points' noise",
        *listed("jitter", [found.jitter.description] if found.jitter else []),
        *listed("steps", _shortened([step.description for step in found.steps])),
        *listed("each band", [apart, *_shortened(offsets)] if found.bands else []),
        f"  ground        {max(1 - moved - unchecked, 0):.0%} verified, {moved:.0%} moved, {unchecked:.0%} not checked",
        f"  bands         {moving.label} on {reference.label}",
        *listed("relief", [f"taken out through {found.relief}"] if found.relief else []),
    ]


def _shortened(lines: list[str]) -> list[str]:
    return lines if len(lines) <= _MOST_LISTED else [*lines[:_MOST_LISTED], f"and {len(lines) - _MOST_LISTED} more"]


def _products_lines(found: AssessedProducts) -> list[str]:
    products = found.products
    assessed = [each.assessment for each in products if each.assessment]
    held = [each.requirement for each in assessed if each.requirement]
    lines = [f"Assessed {len(assessed)} of {len(products)} products."]
    if assessed:
        sizes = [each.ce90_m for each in assessed]
        lines.append(f"  CE90          from {figure(min(sizes), 3)} m to {figure(max(sizes), 3)} m")
    if held:
        verdicts = (
            f"{len(held) - len(found.over_limit)} within {held[0].max_ce90_m:g} m, and {len(found.over_limit)} over"
        )
        left_open = sum(not each.is_certain for each in held)
        lines.append(f"  requirement   {verdicts}" + f"; our own uncertainty leaves {left_open} open" * bool(left_open))
    return [*lines, f"  skipped       {sum(each.skipped for each in products)}, as finished and unchanged"]
