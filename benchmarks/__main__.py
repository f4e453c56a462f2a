"""`python -m benchmarks [NAME...]` runs benchmarks and prints each ratio."""

import sys
from importlib import import_module

from gridhelm.cli.output import print_table

NAMES = (
    "decisions",
    "journal",
    "daemon",
    "console",
    "replay",
    "scenarios",
    "outages",
    "mismatch",
    "pglib",
    "admissible",
    "robust",
    "stochastic",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from: {', '.join(NAMES)}")
    for name in names or NAMES:
        module = import_module(f"benchmarks.{name}")
        rows = [
            (
                figure.work,
                f"{figure.value:.4g} {figure.unit}",
                figure.peer,
                "" if figure.peer_value is None else f"{figure.peer_value:.4g} {figure.unit}",
                "" if figure.ratio is None else f"{figure.ratio:.3f}",
                "" if figure.at_most is None else f"{figure.at_most:.3f}",
                {True: "met", False: "MISSED", None: ""}[figure.met],
            )
            for figure in module.run()
        ]
        header = ("work", "gridhelm", "peer", "its figure", "ratio", "at most", "")
        print_table(module.__doc__.splitlines()[0], header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
