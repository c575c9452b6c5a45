"""Print every table of docs/benchmarks.md, and draw error against run time.

Each part runs in a process of its own, on whatever device JAX finds. Name parts to run only those.
"""

import argparse
import importlib.metadata
import os
import platform
import subprocess
import sys
from pathlib import Path

PARTS = (
    "speed",
    "peers",
    "fitting",
    "memory",
    "gpu_chunks",
    "bodies",
    "stores",
    "states",
    "fin_design",
    "grown_fins",
    "plane_fins",
    "worked_designs",
    "limit_slopes",
    "start_up",
    "first_answers",
    "long_jobs",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--heatrapy-python", default="", help="a Python that has heatrapy")
    parser.add_argument("--pytes-python", default="", help="a Python that has pytes-thermal")
    options = parser.parse_args()
    print(
        f"Python {platform.python_version()}, JAX {importlib.metadata.version('jax')}, "
        f"{os.cpu_count()} cores",
        flush=True,
    )
    for part in options.parts:
        print(f"\n## {part}\n", flush=True)
        extra = {"peers": [options.heatrapy_python], "stores": [options.pytes_python]}.get(part, [])
        subprocess.run([sys.executable, Path(__file__).with_name(f"{part}.py"), *extra], check=True)


if __name__ == "__main__":
    main()
