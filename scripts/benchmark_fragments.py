"""The error of one 15×15 fragment on real pairs: the default estimator beside a baseline, on the same fragments.

IMAGERY is a folder with the files of studies/imagery.py. Only the shift is free, from the nearest whole pixel.
"""

from pathlib import Path

import click
import numpy as np
from studies.imagery import DEVELOPED_ON, SELECTED_ON
from studies.scores import match_all, pixel_locking, processes, shift_errors, spread

from fbmreg.estimators.registry import BASELINES


@click.command(help=__doc__)
@click.argument("imagery", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--baseline", "--rival", type=click.Choice(BASELINES), default="ncc-laplacian", show_default=True)
@click.option("--fragments", type=click.IntRange(50), default=1500, show_default=True, help="Of each pair.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def main(imagery: Path, baseline: str, fragments: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    print(f"| pair | mlfbm | {baseline} | ratio | pixel locking of mlfbm |\n" + "| --- " * 5 + "|")
    with processes() as pool:
        for name, pairs in (("developed on", DEVELOPED_ON), ("extensions selected on", SELECTED_ON)):
            ratios = []
            for pair in pairs:
                # Pixel locking is a small bias, and takes more fragments to see.
                sample = pair.sample(imagery, fragments * (4 if pair.one_scene else 1), rng)
                jobs = {"mlfbm": (sample, "mlfbm"), baseline: (sample[:fragments], baseline)}
                fits = match_all(pool, pair.name, jobs, shift_only=True)
                ours, theirs = (spread(shift_errors(jobs[key][0], fits[key])[:fragments]).mean() for key in jobs)
                locking = "{:+.3f} ± {:.3f}".format(*pixel_locking(sample, fits["mlfbm"])) if pair.one_scene else ""
                ratios.append(ours / theirs)
                print(f"| {pair.name} | {ours:.3f} | {theirs:.3f} | {ratios[-1]:.2f} | {locking} |", flush=True)
            print(f"| **mean, {name}** | | | **{np.mean(ratios):.2f}** | |")


if __name__ == "__main__":
    main()
