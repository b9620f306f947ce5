"""Covariances, matrix inequalities, kinks and k of n: fpjax's verdicts, values and times beside its peers'.

Each row runs in a fresh process on one core. The exit status is 1 if a verdict is false.
"""

import argparse
import sys

import numpy as np

from benchmarks.cones import local, trial
from benchmarks.cones.models import MODELS
from benchmarks.report import digits, table
from benchmarks.timing import isolated

FEWER = {"covariances-32": 50}
"""These take the peer so long that they get one in so many draws."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cones", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=[*MODELS, *local.ROWS], default=[*MODELS, *local.ROWS])
    parser.add_argument("--draws", type=int, default=500, help="of each convex model; the others get a tenth")
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    convex, others, false = [], [], 0
    for name in options.rows:
        if name in MODELS:
            count = max(options.draws // FEWER.get(name, 1), 2)
            found = isolated(trial.measure, name, options.seed, count, 50, one_core=True)
            counts = [str(found["verdicts"].get(word, 0)) for word in ("right", "unfinished", "false")]
            ours, theirs, alone = (1e3 * found[whose] for whose in ("ours", "theirs", "alone"))
            times = [digits(ours), f"{digits(theirs)} ({found['peer']})", digits(theirs / ours)]
            convex.append([name, *counts, *times, digits(alone / ours)])
            false += found["verdicts"].get("false", 0)
        else:
            count = max(options.draws // 10, 2)
            found = isolated(local.measure, name, options.seed, count, one_core=True)
            lead = np.array(found.pop("lead"))
            mean = f"{lead.mean():+.4f} ± {lead.std(ddof=1) / len(lead) ** 0.5:.4f}"
            sides = f"{(lead > 1e-4).sum()}, {(lead < -1e-4).sum()}"
            others.append([name, f"{found['converged']} of {count}", local.ROWS[name][0], mean, sides])
        print(name, found, file=sys.stderr, flush=True)
    speeds = "fpjax, ms", "CVXPY, ms", "Ratio", "Ratio to its solver alone"
    print(table(["Model", "Right", "Unfinished", "False", *speeds], convex))
    print(table(["Model", "Converged", "Peer", "Mean lead, bits", "Draws above, below"], others))
    return int(false > 0)


if __name__ == "__main__":
    sys.exit(main())
