"""Repeat the experiments of Uss, Vozel, Lukin and Chehdi, and write our figures beside theirs, as Markdown.

Their Hyperion and Landsat pair is not at hand. Give any real pair with --pair; without one, a simulated pair of
scenes stands in. A full run takes about ten minutes on two cores, and a quick one about one.
"""

import tempfile
from pathlib import Path

import click
import numpy as np
from studies import on_scenes, on_simulations
from studies.samples import registered, simulated
from studies.scores import processes

import fbmreg
from fbmreg.io.outputs.atomic import check_outputs, write_text
from fbmreg.simulation.fragments import PAPER_TEST_POINTS

FULL, QUICK = 1000, 60


def reproduce(pair: tuple[str, str], bands: dict[str, int | None], runs: int, dense_runs: int, seed: int) -> list[str]:
    rngs = np.random.default_rng(seed).spawn(4)
    with processes() as pool:
        # The user's files come first, so that a fault in them shows at once.
        with registered(*pair, **bands) as images:
            sample = images.sample(runs, rngs[0])
            of_scenes = [*on_scenes.group_tables(pool, sample), on_scenes.resolution_table(pool, images, runs, rngs[0])]
        samples = [simulated(case, runs, rngs[1]) for case in PAPER_TEST_POINTS]
        results = on_simulations.run(pool, samples, max(runs // 5, 10), dense_runs)
        return [
            on_simulations.bound_table(),
            on_simulations.efficiency_table(results, rngs[2]),
            on_simulations.bias_table(results),
            on_simulations.spread_table(results),
            on_simulations.noise_cost_table(pool, samples, results["mlfbm"]),
            on_simulations.blind_noise_table(rngs[3]),
            *of_scenes,
        ]


@click.command(help=__doc__)
@click.option("-o", "--output", default="reproduction.md", show_default=True, type=click.Path(path_type=Path))
@click.option("--pair", nargs=2, metavar="REFERENCE MOVING", help="Real images, for §4.")
@click.option("--ref-bidx", type=click.IntRange(1), help="Band of the reference.")
@click.option("-b", "--bidx", type=click.IntRange(1), help="Band of the moving image.")
@click.option("--runs", type=click.IntRange(10), help=f"At each test point; baselines get a fifth. [default: {FULL}]")
@click.option("--dense-runs", type=click.IntRange(0), help="For mlfbm-exact; 0, or 10 or more. [default: 20]")
@click.option("--quick", is_flag=True, help=f"{QUICK} runs, and no dense ones.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
def main(output, pair, runs, dense_runs, quick, seed, overwrite, **bands) -> None:
    runs = runs or (QUICK if quick else FULL)
    dense_runs = min(runs, (0 if quick else 20) if dense_runs is None else dense_runs)
    if 0 < dense_runs < 10:
        raise click.BadParameter("a spread needs 10 runs or more", param_hint="--dense-runs")
    source = "the pair that was given" if pair else "a simulated pair of scenes, as no real one was given"
    try:
        check_outputs([output], pair or [], overwrite)
        with tempfile.TemporaryDirectory() as folder:
            if not pair:
                scene = fbmreg.simulate_scene(folder, rotation=17, scale=1.025, correlation=0.7, seed=seed)
                pair = scene.reference, scene.moving
            tables = reproduce(pair, bands, runs, dense_runs, seed)
        head = (
            f"# The paper, reproduced\n\nfbmreg {fbmreg.__version__}, seed {seed}, {runs} runs. The paper's figures "
            f"are in brackets. From Table 5 on, theirs are for Hyperion and Landsat 8, and ours for {source}.\n"
        )
        write_text(output, "\n".join([head, *tables]))
    except fbmreg.FbmregError as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"Wrote {output}")


if __name__ == "__main__":
    main()
