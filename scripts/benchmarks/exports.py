"""How often a known table is read rightly, over random ways of exporting it.

python scripts/benchmarks/exports.py [--traps] [--first 0] [--count 2000]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import faulty_exports
import renderings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traps", action="store_true", help="dialects, traps and sizes, in place of layouts")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    options, rows = parser.parse_args(), []
    for seed in range(options.first, options.first + options.count):
        export = faulty_exports.Export(seed) if options.traps else renderings.Rendering(seed)
        with tempfile.TemporaryDirectory() as folder:
            outcome, detail = (faulty_exports if options.traps else renderings).verdict(export, folder)
        rows.append((export.trap if options.traps else export.layout, outcome))
        if detail:
            print(seed, outcome, export, detail, file=sys.stderr, flush=True)
    print(pd.crosstab(*pd.DataFrame(rows).T.to_numpy(), rownames=["kind"], colnames=[""], margins=True))


if __name__ == "__main__":
    main()
