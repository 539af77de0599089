"""The methods side by side, over a real broker: make bench ARGS="sizes --cap 300" """

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.methods import BASELINES, SUITES, Row, measure

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; by default the first two")
parser.add_argument("--methods", nargs="+", default=["pricing", *BASELINES])
parser.add_argument("--sites", type=int, nargs="+", help="only the cases of these sizes")
parser.add_argument("--cap", type=float, default=120, help="seconds for each baseline (default: %(default)s)")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))

if __name__ == "__main__":
    options = parser.parse_args()
    for unknown in set(options.suites) - set(SUITES):
        parser.error(f"no suite is called {unknown!r}")
    cases = [case for suite in options.suites or ("sizes", "kinds") for case in SUITES[suite]]
    options.out.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    table = [report.HEADER]
    print(report.HEADER)
    for case in cases:
        if options.sites and case.sites not in options.sites:
            continue
        if measured := list(measure(case, options.seed, options.cap, options.methods)):
            rows += measured
            table += (lines := report.lines(measured))
            print(*lines, sep="\n", flush=True)
            (options.out / "methods.md").write_text("\n".join(table) + "\n", encoding="utf-8")
    if shown := report.points(rows):
        report.draw(shown, options.out / "methods.png")
    print(f"\nWritten to {options.out}")
