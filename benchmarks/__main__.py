"""Runs the benchmarks, prints them, and writes outputs/benchmarks/results.md."""

import argparse
import os
import platform
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command line does

from adprun.core.machine import core_count
from benchmarks import (
    drafts,
    events,
    grids,
    learning,
    prices,
    releases,
    rules,
    sampling,
    simulation,
    statements,
    tables,
)

SECTIONS = {
    "exact": tables.discounted,
    "total": tables.total_reward,
    "file": tables.long_file,
    "events": events.lost_sales,
    "natural": statements.natural_against_by_hand,
    "prices": prices.options,
    "grids": grids.against_peers,
    "points": grids.ten_times_the_points,
    "outcomes": releases.many_outcomes,
    "actions": events.many_actions,
    "learning": learning.lost_sales,
    "rules": rules.against_trees,
    "search": rules.beside_learning,
    "sampler": sampling.against_gymnasium,
    "first": events.first_runs,
    "drafts": drafts.first_seconds,
    "checks": releases.checks,
    "beside": releases.sections,
    "families": releases.families,
    "scale": tables.scale,
    "loops": simulation.against_plain_code,
    "generic": simulation.against_bespoke_loops,
    "samples": simulation.ten_times_the_samples,
    "largest": events.lead_time_eight,
}
USUAL = [name for name in SECTIONS if name != "largest"]  # that one needs 12 GB


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}")
    lines = [f"{platform.machine()}, {core_count()} cores, Python {platform.python_version()}"]
    for name in options.sections or USUAL:
        lines.append("")
        for number, row in enumerate(SECTIONS[name](options.repeats)):
            added = ["| " + " | ".join(row) + " |", *["|---" * len(row) + "|"] * (number == 0)]
            print(*added, sep="\n", flush=True)
            lines += added
        print()
    results = Path("outputs/benchmarks/results.md")
    results.parent.mkdir(parents=True, exist_ok=True)
    results.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
