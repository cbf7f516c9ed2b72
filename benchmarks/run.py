"""Full-size oco2 against the serial baseline, in alternation so that both meet the same machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np


def measure(*command: object) -> dict:
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output(list(map(str, command)), env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def spread(values: list[float]) -> str:
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mpiexec", default="mpiexec")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    parallel = [arguments.mpiexec, "-n", "2", sys.executable, "-m"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*parallel, "fggk_mpi", "example", "oco2", folder], check=True)
        pairs = [
            (
                measure(sys.executable, "-m", "benchmarks.baseline", folder, 50),
                measure(*parallel, "benchmarks.product", folder, 50),
            )
            for _ in range(arguments.repeats)
        ]
        theirs, ours = (np.load(Path(folder, f"{name}.npy")) for name in ("baseline", "product"))
    print("baseline, s:", spread([base["seconds"] for base, _ in pairs]))
    print("two ranks, s:", spread([run["seconds"] for _, run in pairs]))
    print("speed-up:", spread([base["seconds"] / run["seconds"] for base, run in pairs]))
    print("peak memory, GB:", spread([run["bytes"] / 1e9 for _, run in pairs]))
    print(f"difference: {np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.1e}")


if __name__ == "__main__":
    main()
