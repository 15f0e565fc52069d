"""Measures speed and memory, as ratios within one run or as counts. The manual has the figures.

    python scripts/benchmark.py                    # every section
    python scripts/benchmark.py iteration calls    # some
    python scripts/benchmark.py gpu                # the CUDA tests, and a GPU against the CPU

Run it on an idle machine, after: pip install '.[benchmark]'
"""

import argparse
import os
import platform
import sys
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
from benchmarks import commands, gpu, operations, peers, scale, speed
from benchmarks.common import Problems, Skipped

from buqo_torch.core.errors import MissingExtraError

SECTIONS = {
    "iteration": peers.iteration,
    "calls": speed.calls,
    "deepinv": peers.radio_map,
    "sigpy": peers.mri_map,
    "hard": speed.hard_case,
    "conditioning": speed.conditioning,
    "compile": speed.compiled,
    "measurements": scale.measurements,
    "large": scale.large,
    "commands": commands.whole_runs,
    "flux": commands.flux,
    "bart": commands.bart,
    "wsclean": commands.wsclean,
    "components": commands.components,
    "ranks": commands.ranks,
    "batches": operations.batches,
    "operations": operations.steps,
    "local_memory": scale.local_memory,
    "volumes": scale.volumes,
    "outside_torch": scale.outside_torch,
    "volume_growth": scale.volume_growth,
    "gpu": gpu.report,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("BUQO_TEST_DATA", Path(__file__).resolve().parents[2] / "shared"),
        help="the folder of public test data; without it, the built-in sky and phantom stand in",
    )
    parser.add_argument(
        "--small", action="store_true", help="shrink the sections from commands on, only to see that they run"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    problems = Problems(arguments.data, arguments.small)
    print(f"{platform.machine()} CPU, {torch.get_num_threads()} threads, torch {torch.__version__}")
    print("Images:", "W28 and the T1 slice" if problems.public else "the built-in sky and phantom")
    failed = []
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}", flush=True)
        try:
            for line in SECTIONS[name](problems):
                print(line, flush=True)
        except (MissingExtraError, Skipped) as error:
            print(f"Skipped. {error}")
        except Exception:  # The later sections are still worth having.
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
