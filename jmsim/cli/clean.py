"""`jmsim clean`."""

import re
import shutil
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from jmsim.cli import status
from jmsim.errors import InputError, counted, notices
from jmsim.jobs import results_folder
from jmsim.jobs.settings import Settings, configured
from jmsim.study import store
from jmsim.study.definition.study import Study
from jmsim.study.load import find_study, known_studies, load_study
from jmsim.study.names import distinct, listed
from jmsim.study.paths import file_name


def run(arguments: Namespace) -> int:
    settings = configured()
    results = (arguments.results_dir or Path(settings.results_dir)).expanduser()
    if not results.is_dir():
        raise InputError(f"There is no folder {results}. Name another with --results-dir.")
    if not arguments.remove:
        _list(_stale(results, settings, arguments), "Remove them with --remove.")
        return status.SUCCESS
    with results_folder.lock(results):
        stale = _stale(results, settings, arguments)
        _list(stale, "Removing them.")
        for folder in stale:
            shutil.rmtree(folder)
    return status.SUCCESS


def _stale(results: Path, settings: Settings, arguments: Namespace) -> list[Path]:
    if arguments.studies:
        paths = [find_study(name) for name in arguments.studies]
    else:
        paths = [*known_studies().values(), *map(find_study, listed(settings.studies))]
    files = {file_name(path.stem): path for path in paths}
    stale = []
    for folder in sorted(path.parent for path in results.glob("*/estimates")):
        if folder.name in files:
            versions = _versions(files[folder.name], folder, [settings.seed, *arguments.seed])
            stale += stale_folders(folder, versions)
        elif not arguments.studies:
            notices.warning("%s is left alone, since its study file was not found.", folder)
    return stale


def _versions(file: Path, folder: Path, seeds: list[int | None]) -> list[Study]:
    """The study under each seed whose results are kept, which includes that of its last run."""
    summary = folder / "summary.parquet"
    if summary.exists():
        seeds = [*seeds, store.read_stored(summary).provenance["seed"]]
    return [load_study(file, seed) for seed in distinct(seeds)]


def _list(folders: list[Path], next_step: str) -> None:
    total = 0.0
    for folder in folders:
        megabytes = sum(path.lstat().st_size for path in folder.rglob("*")) / 1e6
        print(f"{megabytes:9,.1f} MB  {folder}")
        total += megabytes
    if folders:
        print(f"{counted(len(folders), 'stale folder')}, of {total:,.1f} MB. {next_step}")
    else:
        print("No folder is stale.")


_OF_SCENARIOS = ("datasets", "logs/simulate")
_OF_METHODS = ("estimates", "logs/fit", "limits", "logs/limit", "sizes", "logs/search")


def stale_folders(folder: Path, versions: Iterable[Study]) -> list[Path]:
    """Those in a study's folder that no version of it, one for each seed, would read."""
    methods_by_scenario = {
        scenario.folder: {method.folder for method in scenario.methods.values()}
        for study in versions
        for scenario in study.scenarios.values()
    }
    stale = []
    for kind in (*_OF_SCENARIOS, *_OF_METHODS):
        for scenario in _hashed_folders(folder / kind):
            if scenario.name not in methods_by_scenario:
                stale.append(scenario)
            elif kind in _OF_METHODS:
                current = methods_by_scenario[scenario.name]
                stale += [path for path in _hashed_folders(scenario) if path.name not in current]
    return sorted(stale)


def _hashed_folders(parent: Path) -> list[Path]:
    """Anything else there is the user's own."""
    return [
        path
        for path in parent.glob("*")
        if re.fullmatch(r"[\w-]+-[0-9a-f]{10}", path.name)
        and path.is_dir()
        and not path.is_symlink()
    ]
