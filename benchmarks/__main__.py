"""Score clinmorph's methods beside other tools."""

import argparse
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from benchmarks.comparison.results import Row, is_peer, load_row, measure
from benchmarks.comparison.table import LEGEND, pair_line, results_table, speed_line
from benchmarks.harness.command import CHECKOUT, exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.runners import IN_COHORT, run_ours
from benchmarks.peers import PEERS
from clinmorph.errors import InputError, RegistrationError
from clinmorph.methods.table import METHODS


def parse_arguments(arguments: list[str] | None) -> argparse.Namespace:
    parser = parser_for(__doc__, limit=True, sets=["clinical", "simulated"])
    add = parser.add_argument
    add(
        "--methods",
        nargs="+",
        default=["auto", "greedy"],
        metavar="METHOD[:N|:SET]",
        help="ours, with any options of `clinmorph register` ('sparsevm --refine'); "
        f"{IN_COHORT}, the default timed within a cohort; or one of {', '.join(PEERS)}, with any settings "
        "('ants radius=3'). :N runs it on the first N scans of each set, and :SET on that set alone. "
        "Default: auto greedy",
    )
    add("--untimed", action="store_true", help="record no times, for a busy machine")
    add("--time-limit", type=int, metavar="N", help="of the kept untimed rows, redo the first N of a set")
    add("--fresh", action="store_true", help="run again what the work folder already holds")
    add("--threads", type=int, default=2)
    add("--peers-python", default=sys.executable, help="the Python that has the other tools")
    add("--picture", type=Path, help="where to draw the first method's worst cases; default WORK/worst.png")
    return parser.parse_args(arguments)


def run(options: argparse.Namespace) -> list[tuple[BenchmarkCase, Row]]:
    """Every method runs on a scan before the next scan starts, so that a drift in speed touches all alike."""
    limits = dict(_method_and_limits(text, options.sets) for text in options.methods)
    warmed: set[str] = set()
    results = []
    for dataset in options.sets:
        for place, case in enumerate(load_cases(dataset, options.work, options.data, options.limit)):
            wants_time = not options.untimed and (options.time_limit is None or place < options.time_limit)
            for method in (method for method, limit in limits.items() if place < limit[dataset]):
                row = None if options.fresh else load_row(options.work, method, case)
                if (
                    row is None
                    or row.error
                    or (wants_time and (not row.seconds or row.threads != options.threads))
                ):
                    if method not in warmed:
                        _warm_up(method, case, options)
                        warmed.add(method)
                    row = measure(
                        options.work, method, case, options.threads, not options.untimed, options.peers_python
                    )
                    print(
                        f"{dataset} {case.id} {method}: {row.error or f'Dice {row.dice:.3f}'}",
                        file=sys.stderr,
                    )
                results.append((case, row))
    return results


def main(arguments: list[str] | None = None) -> int:
    options = parse_arguments(arguments)
    results = run(options)
    for dataset in options.sets:
        rows = [row for _, row in results if row.dataset == dataset]
        heading = f"\n### {dataset}\n" if len(options.sets) > 1 else ""
        print(f"{heading}\n{results_table(rows)}")
        if {"sparsevm", "voxelmorph"} <= {row.method for row in rows}:
            print(f"\n{pair_line(rows, 'sparsevm', 'voxelmorph')}")
    if len(options.sets) > 1 and (speed := speed_line([row for _, row in results], ("auto", IN_COHORT))):
        print(f"\nAll sets together. {speed}.")
    print(f"\n{LEGEND} Threads: {options.threads}.")
    if drawn := [
        (case, row) for case, row in results if row.method == results[0][1].method and not row.error
    ]:
        from benchmarks.comparison.worst_case import draw_worst

        draw_worst(options.work, drawn, options.picture or options.work / "worst.png")
    return int(any(row.error for _, row in results))


def _method_and_limits(text: str, sets: list[str]) -> tuple[str, dict[str, int]]:
    """The method, and how many scans of each set it runs on."""
    parts = re.fullmatch(rf"\s*(\S.*?)(?::(\d+)|:({'|'.join(map(re.escape, sets))}))?", text)
    if not parts or not (is_peer(parts[1]) or parts[1] == IN_COHORT or parts[1].split()[0] in METHODS):
        raise InputError(f"{text!r} is not one of {', '.join([*METHODS, IN_COHORT, *PEERS])}.")
    return parts[1], {name: int(parts[2] or sys.maxsize) * (parts[3] in (None, name)) for name in sets}


def _warm_up(method: str, case: BenchmarkCase, options: argparse.Namespace) -> None:
    """Compile our kernels before a timed run. Check a peer's installation, which is not its failure."""
    if is_peer(method):
        name = method.split()[0]
        command = [options.peers_python, "-c", f"import benchmarks.peers.run_{name}"]
        try:
            subprocess.run(command, cwd=CHECKOUT, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise InputError(
                f"{options.peers_python} cannot load {name}. Install it as benchmarks/README.md says, "
                "and name its environment's Python with --peers-python."
            ) from error
    elif not options.untimed:
        with suppress(RegistrationError):
            run_ours(method, case, options.threads)


if __name__ == "__main__":
    exit_with(main)
