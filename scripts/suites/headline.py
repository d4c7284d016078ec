"""The README's table, which quotes stored figures of several parts."""

from typing import Any

import click

_ROWS = (
    (
        "200 rotated, clouded and noisy pairs of real crops, over half of them an image against itself",
        "{related[right]} are within a pixel, with a median error of {related[median_px]:.3f} px; "
        "{related[refused]} are refused and {related[wrong]} wrong",
        "",
    ),
    (
        "200 pairs with a seam, a glacier, drifting cloud or enlarged pixels",
        "{disturbed[right]} err by under three times the claim, {disturbed[wrong]} by more, "
        "and {disturbed[refused]} are refused",
        "",
    ),
    ("80 simulated scenes", "the true error is {scenes[error_px]:.3f} px, or {scenes[ratio]:.2f} times the claim", ""),
    (
        "registering a 564×714 pair",
        "{small[seconds]:.1f} s, with an error of {small[error_px]:.2f} px",
        "OpenCV's ECC: {small[other_seconds]:.1f} s, {small[other_error_px]:.2f} px",
    ),
    (
        "registering a 7936×8064 scene",
        "{full[seconds]:.1f} s, {full[megabytes]:.0f} MB",
        "rasterio only shifting it: {full[other_seconds]:.1f} s, {full[other_megabytes]:.0f} MB",
    ),
    (
        "tracking Yahtse Glacier",
        "{ice[seconds]:.1f} s, {ice[megabytes]:.0f} MB",
        "autoRIFT: {autorift[seconds]:.1f} s, {autorift[megabytes]:.0f} MB",
    ),
)
_SOURCES = {  # the part, and its row
    "related": ("pairs-related-unseen", "200 related"),
    "disturbed": ("pairs-disturbed-unseen", "200 disturbed"),
    "scenes": ("scenes-unseen", "all"),
    "small": ("speed-others", "the small pair, beside OpenCV's ECC"),
    "full": ("speed-others", "the full scene, beside a bare read, shift and write"),
    "ice": ("tracking-peers", "fbmreg"),
    "autorift": ("tracking-peers", "autoRIFT"),
}


def headline(figures: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Its lines, the heading first."""
    rows = {}
    for name, (part, row) in _SOURCES.items():
        if (found := figures[part].get("table", figures[part]["cases"]).get(row)) is None:
            raise click.ClickException(f"the README quotes {row!r} of {part}, which is missing; give its --peer")
        rows[name] = found
    return [["on", "`fbmreg`", "other tools"], *([cell.format(**rows) for cell in row] for row in _ROWS)]
