"""How a run's results take the place of earlier ones: all at once, and only when they are whole."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fbmreg.geometry.mapping import Mapping
from fbmreg.io.outputs.atomic import check_outputs, together
from fbmreg.io.paths import PathLike
from fbmreg.results.refusal import discard_refusal
from fbmreg.scenes.reopening import require_unchanged
from fbmreg.scenes.scene import Scenes
from fbmreg.workflows.refusals import discard_refusal_page, is_refusal


def check_results(outputs: Sequence[Path], inputs: Sequence[PathLike], overwrite: bool) -> None:
    """As `check_outputs`. The last is the report, which holds no result if it is that of a refusal."""
    check_outputs(outputs[:-1], inputs, overwrite)
    check_outputs(outputs[-1:], inputs, overwrite or is_refusal(outputs[-1]))


@contextmanager
def storing(scenes: Scenes, mapping: Mapping, stage_path: Path, page: Path | None = None) -> Iterator[None]:
    """The block writes a result's files, and its stage file last. They appear if no input has changed meanwhile."""
    with together():
        yield
        relief = mapping.relief
        require_unchanged(scenes.reference.record, scenes.moving.record, relief.heights.tiles if relief else ())
    discard_refusal(stage_path)
    if page:
        discard_refusal_page(page)
