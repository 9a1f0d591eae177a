"""Which files a run needs. The Snakefile asks; nothing here imports numba or does any work."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jmsim.data.documents import Document
from jmsim.errors import InputError
from jmsim.fingerprint import fingerprint, source_fingerprint
from jmsim.jobs.settings import Settings, our_keys
from jmsim.specs.base import ModelSpec
from jmsim.study.definition.other_specs import TrueModelSpec
from jmsim.study.definition.study import Method, Scenario, Study, fitter_module
from jmsim.study.load import find_study, load_study
from jmsim.study.names import distinct, listed
from jmsim.study.performance.precision import Counts
from jmsim.study.running import costs
from jmsim.study.sample_size.search import JOBS, LAST_ROUND

MOST_JOBS = 200_000


class Plan:
    """Methods that take `wildcards` are for rules: study, scenario and method are folder names."""

    def __init__(self, config: dict[str, Any], with_prefix: Callable[[str], str] = str) -> None:
        """`with_prefix` changes a path as Snakemake will, if the workflow is used as a module."""
        self.config = our_keys(config)
        document = Document(self.config, "The configuration")
        self.settings: Settings = document.parse(Settings.model_validate, self.config)
        self.results_in_rules = Path(self.settings.results_dir).expanduser()
        """As rules must name the results folder, since Snakemake adds any prefix itself."""
        self.results = Path(with_prefix(f"{self.results_in_rules}/"))
        if re.search("[{}]", str(self.results_in_rules)):
            raise document.error(["results_dir"], "Snakemake cannot take braces in a path.")
        with document.at("studies"):
            paths = [find_study(name) for name in distinct(listed(self.settings.studies))]
        settings = self.settings
        studies = [
            load_study(path, settings.seed, settings.replicates, optional=settings.optional)
            for path in paths
        ]
        self.studies = {study.folder: study for study in studies}
        if len(self.studies) < len(studies):
            raise document.error(["studies"], "two studies have the same name.")
        self._scenarios = {
            (study.folder, scenario.folder): scenario
            for study in studies
            for scenario in study.scenarios.values()
        }

    def check_job_count(self, *, on_cluster: bool) -> None:
        """Snakemake would take hours, and all the memory, only to list more."""
        jobs = 0
        for study in self.studies.values():
            for scenario in study.scenarios.values():
                names = self._batches(study, scenario, scenario.replicates, on_cluster=on_cluster)
                count = sum(1 for _ in names)
                jobs += count * (1 + len(scenario.methods))
                if jobs > MOST_JOBS:
                    raise InputError(
                        f"This run needs {jobs:,} jobs or more; the limit is {MOST_JOBS:,}. "
                        "Set a larger batch_size, or run fewer replicates."
                    )

    def study(self, wildcards: Any) -> Study:
        return self.studies[wildcards.study]

    def scenario(self, wildcards: Any) -> Scenario:
        if (wildcards.study, wildcards.scenario) not in self._scenarios:
            raise _changed_meanwhile(wildcards.study)
        return self._scenarios[wildcards.study, wildcards.scenario]

    def method(self, wildcards: Any) -> Method:
        for method in self.scenario(wildcards).methods.values():
            if method.folder == wildcards.method:
                return method
        raise _changed_meanwhile(wildcards.study)

    def datasets(self, wildcards: Any) -> list[str]:
        """What a fit job reads. Real data have no stored datasets."""
        scenario = self.scenario(wildcards)
        if scenario.design is None:
            return []
        folder = self.results_in_rules / datasets_folder(self.study(wildcards), scenario)
        return [f"{folder}/{wildcards.batch}.{part}.parquet" for part in ("visits", "subjects")]

    def kernels(self, wildcards: Any) -> list[str]:
        """The file that says that a fit job's model is compiled."""
        spec = self.method(wildcards).spec
        if not isinstance(spec, ModelSpec) or isinstance(spec, TrueModelSpec):
            return []
        is_normal = all(family.has_closed_form for family in spec.families.values())
        model = spec.model if is_normal else "generalised"
        code = source_fingerprint(fitter_module(spec))
        return [f"{self.results_in_rules}/.kernels/{model}.{code}"]

    def estimates(
        self, wildcards: Any, counts: Counts, *, on_cluster: bool
    ) -> dict[str, list[str]]:
        """By `input_name`, the batches of a study's estimates that hold so many replicates.

        A method's limit comes with them.
        """
        study = self.study(wildcards)
        files = {}
        for scenario in study.scenarios.values():
            replicates = counts[scenario.name]
            names = list(self._batches(study, scenario, replicates, on_cluster=on_cluster))
            folders = estimates_folders(study, scenario)
            for method, folder in zip(scenario.methods.values(), folders, strict=True):
                paths = [f"{self.results_in_rules / folder}/{batch}.parquet" for batch in names]
                files[input_name(scenario, method)] = paths
                if method.has_limit:
                    limit = self.results_in_rules / limit_file(study, scenario, method)
                    files[input_name(scenario, method, "limit")] = [str(limit)]
        return files

    def _batches(
        self, study: Study, scenario: Scenario, replicates: int, *, on_cluster: bool
    ) -> Iterator[str]:
        size = self.settings.batch_size or costs.batch_size(scenario, on_cluster=on_cluster)
        folders = [datasets_folder(study, scenario), *estimates_folders(study, scenario)]
        return divide(replicates, size, [self.results / f for f in folders])

    def earlier_sizes(self, wildcards: Any) -> list[str]:
        """What a job of the search for a sample size reads."""
        study = self.study(wildcards)
        folder = sizes_folder(study, self.scenario(wildcards), self.method(wildcards))
        return self._size_files(folder, before=int(wildcards.round))

    def all_sizes(self, wildcards: Any) -> dict[str, list[str]]:
        """By `input_name`."""
        study = self.study(wildcards)
        return {
            input_name(scenario, method): self._size_files(
                sizes_folder(study, scenario, method), before=LAST_ROUND + 1
            )
            for scenario in study.scenarios.values()
            for method in (scenario.methods.values() if scenario.design else ())
        }

    def _size_files(self, folder: Path, before: int) -> list[str]:
        return [
            f"{self.results_in_rules / folder}/{number}-{part}.parquet"
            for number in range(1, before)
            for part in range(1, JOBS[number] + 1)
        ]

    def sample_sizes(self, study: str) -> list[Path]:
        """The file of a study's answers, if it searches for any."""
        file = self.results_in_rules / study / "sample_size.parquet"
        return [file] if self.studies[study].sample_size else []


def input_name(scenario: Scenario, method: Method, kind: str = "estimates") -> str:
    """Of one method's files in one scenario, among the inputs of a rule that reads them all."""
    return f"{kind}/{scenario.folder}/{method.folder}"


def limit_file(study: Study, scenario: Scenario, method: Method) -> Path:
    """Within the results folder. Its name changes with the code that makes it."""
    code = source_fingerprint("jmsim.study.truth.limit")
    return Path(study.folder, "limits", scenario.folder, method.folder, f"{code}.parquet")


def sizes_folder(study: Study, scenario: Scenario, method: Method) -> Path:
    """Within the results folder. Its last part changes with the search's settings and code."""
    search = fingerprint(study.sample_size, source_fingerprint("jmsim.study.sample_size.rounds"))
    return Path(study.folder, "sizes", scenario.folder, method.folder, search)


def datasets_folder(study: Study, scenario: Scenario) -> Path:
    """Within the results folder."""
    return Path(study.folder, "datasets", scenario.folder)


def estimates_folders(study: Study, scenario: Scenario) -> list[Path]:
    """One for each method, within the results folder."""
    folder = Path(study.folder, "estimates", scenario.folder)
    return [folder / method.folder for method in scenario.methods.values()]


def _changed_meanwhile(study: str) -> InputError:
    return InputError(f"The study {study} changed while it ran. Run it again.")


def replicates_of(batch: str) -> range:
    first, last = map(int, batch.split("-"))
    return range(first, last + 1)


def divide(replicates: int, size: int, folders: Iterable[Path]) -> Iterator[str]:
    """Batches stored in the folders are kept as they are, so more replicates cost only the new."""
    stored = _last_by_first(folders)
    stored_firsts = sorted(stored)
    first = 1
    while first <= replicates:
        if first in stored:
            last = stored[first]
        else:
            last = min(first + size - 1, replicates)
            following = bisect_right(stored_firsts, first)
            if following < len(stored_firsts):
                last = min(last, stored_firsts[following] - 1)
        yield f"{first}-{last}"
        first = last + 1


def _last_by_first(folders: Iterable[Path]) -> dict[int, int]:
    """Of stored batches that start at the same replicate, the one with most files is kept."""
    files = Counter(
        (int(match[1]), int(match[2]))
        for folder in folders
        for path in folder.glob("*.parquet")
        if (match := re.match(r"(\d+)-(\d+)\.", path.name))
    )
    last_by_first: dict[int, int] = {}
    for (first, last), _ in files.most_common():
        last_by_first.setdefault(first, last)
    return last_by_first
