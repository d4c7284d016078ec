"""The `fbmreg` program."""

from fbmreg.cli import main
from fbmreg.startup import tuned_process


def run() -> None:
    with tuned_process():
        main(prog_name="fbmreg")


if __name__ == "__main__":
    run()
