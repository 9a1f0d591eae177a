"""What each job asks a scheduler for. A job that is tried again asks for more."""

from typing import Any

from jmsim.designs.base import Design
from jmsim.jobs.plan import Plan, replicates_of
from jmsim.specs.base import ModelSpec
from jmsim.study.running import costs

_LARGER_IN_A_SEARCH = 8


class Requests:
    """Snakemake calls these methods, and fills their arguments by name."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def threads(self, wildcards: Any) -> int:
        """One, unless a method's `fit` asks for more: batches already fill the cores."""
        spec = self.plan.method(wildcards).spec
        if isinstance(spec, ModelSpec) and spec.fit.threads:
            return spec.fit.threads
        return 1

    def batch_megabytes(self, wildcards: Any, attempt: int) -> int:
        count = len(replicates_of(wildcards.batch))
        method = self.plan.method(wildcards) if hasattr(wildcards, "method") else None
        return attempt * costs.batch_megabytes(self.plan.scenario(wildcards), method, count)

    def batch_minutes(self, wildcards: Any, attempt: int) -> int:
        count = len(replicates_of(wildcards.batch))
        method = self.plan.method(wildcards) if hasattr(wildcards, "method") else None
        minutes = costs.batch_minutes(self.plan.scenario(wildcards), method, count)
        return 2 ** (attempt - 1) * minutes

    def limit_megabytes(self, wildcards: Any, attempt: int) -> int:
        large = costs.as_large_as_limit(self.plan.scenario(wildcards))
        return attempt * costs.batch_megabytes(large, self.plan.method(wildcards), replicates=1)

    def limit_minutes(self, wildcards: Any, attempt: int) -> int:
        large = costs.as_large_as_limit(self.plan.scenario(wildcards))
        parts = (None, self.plan.method(wildcards))
        return 2 ** (attempt - 1) * sum(costs.batch_minutes(large, part, 1) for part in parts)

    def _search_load(self, wildcards: Any) -> tuple[float, int]:
        """How many times the design's size a job of the search may run, and how many replicates."""
        spec = self.plan.study(wildcards).sample_size
        design = self.plan.scenario(wildcards).design
        assert spec is not None and isinstance(design, Design)
        return min(spec.largest / design.subjects, _LARGER_IN_A_SEARCH), spec.replicates // 4 + 1

    def search_megabytes(self, wildcards: Any, attempt: int) -> int:
        larger, _ = self._search_load(wildcards)
        scenario = self.plan.scenario(wildcards)
        assert isinstance(scenario.design, Design)
        large = costs.with_subjects(scenario, round(larger * scenario.design.subjects))
        return attempt * costs.batch_megabytes(large, self.plan.method(wildcards), replicates=2)

    def search_minutes(self, wildcards: Any, attempt: int) -> int:
        larger, count = self._search_load(wildcards)
        scenario = self.plan.scenario(wildcards)
        minutes = costs.batch_minutes(scenario, self.plan.method(wildcards), round(larger * count))
        return 2 ** (attempt - 1) * minutes

    def summary_megabytes(self, wildcards: Any, attempt: int) -> int:
        return attempt * costs.summary_megabytes(self.plan.study(wildcards))
