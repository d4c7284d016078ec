"""The `fbmreg` program."""

from fbmreg._runtime.startup import tune_process
from fbmreg.cli import main


def run() -> None:
    tune_process()
    main(prog_name="fbmreg")


if __name__ == "__main__":
    run()
