"""What other solvers achieve on the same problems, read from peers.csv.

The file has a row for each problem and solver. We read the columns `collection`, `problem`, `n`,
`solver` and `evaluations_to_1e-6`, which is empty where the solver never came that close.
"""

import csv
from collections import Counter
from pathlib import Path


def load(folder, collection):
    """Evaluations to reach 1e-6, as `{(problem, n): {solver: count}}`. Empty without the file."""
    if folder is None or not (path := Path(folder, "peers.csv")).exists():
        print("Skipped for want of peers.csv (see --data): the comparison with other solvers")
        return {}
    counts = {}
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["collection"] == collection and (count := row["evaluations_to_1e-6"]):
                counts.setdefault((row["problem"], int(row["n"])), {})[row["solver"]] = int(count)
    return counts


def best(counts, outcome):
    """The pair (count, solver) with the fewest evaluations on a problem, or None."""
    solvers = counts.get((outcome.name, outcome.n), {})
    return min(((count, solver) for solver, count in solvers.items()), default=None)


def print_solved(counts, outcomes):
    solved = Counter(solver for o in outcomes for solver in counts.get((o.name, o.n), {}))
    if solved:
        ranking = ", ".join(f"{solver} {count}" for solver, count in solved.most_common())
        print(f"Solved to 1e-06 by others: {ranking}")
