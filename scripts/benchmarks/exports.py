"""How often a known table is read rightly, over random ways of exporting it.

python scripts/benchmarks/exports.py [--first 0] [--count 2000]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from renderings import Rendering, verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    options, rows = parser.parse_args(), []
    for seed in range(options.first, options.first + options.count):
        with tempfile.TemporaryDirectory() as folder:
            outcome, detail = verdict(rendering := Rendering(seed), folder)
        rows.append((rendering.layout, outcome))
        if detail:
            print(seed, outcome, rendering, detail, file=sys.stderr, flush=True)
    print(pd.crosstab(*pd.DataFrame(rows).T.to_numpy(), rownames=["layout"], colnames=[""], margins=True))


if __name__ == "__main__":
    main()
