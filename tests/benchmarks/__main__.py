"""`make bench`: speed and memory as ratios from one run. docs/performance.md has the figures."""

import argparse
import platform
from pathlib import Path

import llvmlite.binding as llvm

from jmsim.engine.numerics.threads import available_threads
from tests.benchmarks import (
    families,
    fits,
    general,
    growth,
    histories,
    markers,
    prediction,
    release,
    tail,
    workflow,
)
from tests.benchmarks.peers import Peers
from tests.benchmarks.timing import without_notices

PARTS = [
    "release",
    "release-studies",
    "first-fit",
    "tail",
    "fits",
    "general",
    "families",
    "histories",
    "markers",
    "cohort",
    "prediction",
    "curves",
    "jobs",
    "workflow",
    "growth",
    "threads",
]


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--stated", action="store_true", help="do not time the R packages")
    parser.add_argument("--subjects", type=int, default=1_000_000, help="the largest cohort")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw time against subjects")
    arguments = parser.parse_args()

    print(f"{llvm.get_host_cpu_name()}, {available_threads()} cores,", end=" ")
    print(f"Python {platform.python_version()}. Times are CPU times on one thread, unless said.")
    without_notices()
    peers = Peers(timed=not arguments.stated)
    if "release" in arguments.only:
        release.fits()
    if "release-studies" in arguments.only:
        release.studies()
    if "first-fit" in arguments.only:
        release.first_fits()
    if "tail" in arguments.only:
        tail.combinations()
    if "fits" in arguments.only:
        fits.one_of_each(peers)
        workflow.replicate_in_a_study(peers)
        fits.pbc(peers)
    if "general" in arguments.only:
        general.beside_peers(peers)
    if "families" in arguments.only:
        families.beside_peers(peers)
        families.in_subjects()
        families.in_markers()
    if "histories" in arguments.only:
        histories.reference_cases()
        histories.in_subjects()
        histories.in_events()
    if "markers" in arguments.only:
        markers.reference_cases(peers)
    if "cohort" in arguments.only:
        general.large_cohort()
        general.comparators()
    if "prediction" in arguments.only:
        prediction.cohort()
        prediction.scores()
    if "curves" in arguments.only:
        prediction.curves()
    if "jobs" in arguments.only:
        workflow.fit_jobs()
    if "workflow" in arguments.only:
        workflow.three_papers(peers)
    if "growth" in arguments.only:
        growth.in_subjects(arguments.subjects, arguments.plot, peers)
        growth.in_visits()
        growth.in_markers()
    if "threads" in arguments.only:
        growth.in_threads(min(arguments.subjects, 200_000))


if __name__ == "__main__":
    main()
