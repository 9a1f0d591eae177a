"""The workflow's stages: what a job of each does, and the code that can change its output.

Each stage imports only what it needs, since on a cluster every job starts afresh.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from jmsim.fingerprint import file_fingerprint, fingerprint, source_fingerprint
from jmsim.jobs import rounds
from jmsim.jobs.plan import Plan, input_name, replicates_of
from jmsim.study.definition.study import Study
from jmsim.study.performance.precision import next_counts

_PACKAGE = Path(__file__).parents[1]


@dataclass(kw_only=True)
class Job:
    """It reads and writes where its inputs and outputs say, which a module's prefix may change."""

    plan: Plan
    wildcards: SimpleNamespace
    inputs: dict[str, list[Path]]
    outputs: dict[str, Path]
    """Both have the names that the rule gives them."""

    @property
    def study(self) -> Study:
        return self.plan.study(self.wildcards)

    def inputs_by_method(self, kind: str = "estimates") -> dict[tuple[str, str], list[Path]]:
        """By the names of the scenario and the method."""
        return {
            (scenario.name, method.name): paths
            for scenario in self.study.scenarios.values()
            for method in scenario.methods.values()
            if (paths := self.inputs.get(input_name(scenario, method, kind)))
        }


def _compile(job: Job) -> None:
    from jmsim.study.running.warm_up import compile_kernels

    compile_kernels(job.wildcards.model)
    job.outputs["marker"].touch()


def _simulate(job: Job) -> None:
    from jmsim.study.running.datasets import BatchFiles
    from jmsim.study.running.simulating import simulate_batch

    scenario = job.plan.scenario(job.wildcards)
    replicates = replicates_of(job.wildcards.batch)
    simulate_batch(job.study, scenario, replicates, BatchFiles(**job.outputs))


def _fit(job: Job) -> None:
    from jmsim.study.running.datasets import BatchFiles
    from jmsim.study.running.fitting import fit_batch

    datasets = job.inputs["datasets"]
    fit_batch(
        job.study,
        job.plan.scenario(job.wildcards),
        job.plan.method(job.wildcards),
        replicates_of(job.wildcards.batch),
        datasets=BatchFiles(*datasets) if datasets else None,
        output=job.outputs["estimates"],
    )


def _limit(job: Job) -> None:
    from jmsim.study.truth.limit import write_limit

    scenario = job.plan.scenario(job.wildcards)
    write_limit(job.study, scenario, job.plan.method(job.wildcards), job.outputs["limit"])


def _decide(job: Job) -> None:
    from jmsim.study.performance.summary import summarised

    counts = rounds.counts_of(job.study, job.inputs["decision"])
    limits = job.inputs_by_method("limit")
    summary = summarised(job.study, job.inputs_by_method(), counts, limits).summary
    rounds.write_decision(job.outputs["decision"], next_counts(job.study, counts, summary))


def _summarise(job: Job) -> None:
    from jmsim.study.performance.summary import summarise

    counts = rounds.counts_of(job.study, job.inputs["decision"])
    limits = job.inputs_by_method("limit")
    summarise(job.study, job.inputs_by_method(), job.outputs["summary"].parent, counts, limits)


def _search(job: Job) -> None:
    from jmsim.study.sample_size.rounds import run_part

    run_part(
        job.study,
        job.plan.scenario(job.wildcards),
        job.plan.method(job.wildcards),
        number=int(job.wildcards.round),
        part=int(job.wildcards.part),
        earlier=job.inputs["earlier"],
        output=job.outputs["part"],
    )


def _sample_size(job: Job) -> None:
    from jmsim.study.sample_size.answers import write_sample_sizes

    write_sample_sizes(job.study, job.inputs_by_method(), job.outputs["sizes"].parent)


def _compare(job: Job) -> None:
    from jmsim.study.compare import write_comparison

    (summary,) = job.inputs["summary"]
    write_comparison(job.study, summary=summary, output=job.outputs["comparison"])


def _tables(job: Job) -> None:
    from jmsim.report.tables.files import write_tables

    (summary,) = job.inputs["summary"]
    write_tables(job.study, folder=summary.parent, output=job.outputs["tables"])


def _figures(job: Job) -> None:
    from jmsim.report.figures.files import write_figures

    (summary,) = job.inputs["summary"]
    write_figures(job.study, folder=summary.parent, output=job.outputs["figures"])


def _report(job: Job) -> None:
    from jmsim.report.page import write_report

    write_report(list(job.plan.studies.values()), results=job.outputs["page"].parent)


class Stage(NamedTuple):
    run: Callable[[Job], None]
    modules: tuple[str, ...] = ()
    """With all that they import, the code that can change its output."""
    templates: tuple[str, ...] = ()
    """Other files that can, such as the plots, which no hash of modules covers."""


_READING_A_STUDY = "jmsim.study.load"

STAGES = {
    # The outputs of these six are named after hashes of their code, so they need no stamp.
    "compile": Stage(_compile),
    "simulate": Stage(_simulate),
    "fit": Stage(_fit),
    "limit": Stage(_limit),
    "decide": Stage(_decide),
    "search": Stage(_search),
    "sample_size": Stage(_sample_size, (_READING_A_STUDY, "jmsim.study.sample_size.answers")),
    "summarise": Stage(
        _summarise, (_READING_A_STUDY, "jmsim.study.performance.summary", "jmsim.fitting")
    ),
    "compare": Stage(_compare, (_READING_A_STUDY, "jmsim.study.compare")),
    "tables": Stage(_tables, (_READING_A_STUDY, "jmsim.report.tables.files")),
    # Figures of real data fit and predict, with models that are imported by name.
    "figures": Stage(
        _figures,
        (_READING_A_STUDY, "jmsim.report.figures.files", "jmsim.fitting"),
        templates=("plots/of_profiles.py",),
    ),
    "report": Stage(
        _report, (_READING_A_STUDY, "jmsim.report.page"), templates=("report/report.html.jinja",)
    ),
}


def stamp(name: str, studies: Iterable[Study]) -> str:
    """A rule's parameter. It changes, so that the rule reruns, with the studies or the code."""
    stage = STAGES[name]
    return fingerprint(
        [study.fingerprint for study in studies],
        source_fingerprint(*stage.modules),
        [file_fingerprint(_PACKAGE / template) for template in stage.templates],
    )
