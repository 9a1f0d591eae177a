"""`truth: limit`: what a method converges to, as its estimate on one very large dataset."""

from dataclasses import replace
from pathlib import Path

from jmsim.designs.base import Design
from jmsim.specs.base import ModelSpec
from jmsim.study import store
from jmsim.study.definition.study import Method, Scenario, Study
from jmsim.study.running import costs, estimate_rows, seeds
from jmsim.study.running.datasets import Dataset
from jmsim.study.running.fitting import MethodRunner, simulated_input


def write_limit(study: Study, scenario: Scenario, method: Method, output: Path) -> None:
    """Stored as the estimates of one replicate are. The seed owes nothing to the replicates'."""
    design = costs.as_large_as_limit(scenario).design
    assert isinstance(design, Design)
    dataset = Dataset(*design.draw(seeds.other_stream(scenario, "limit")))
    with MethodRunner(study, scenario, _estimates_only(method)) as runner:
        rows = runner.fit(0, simulated_input(dataset))
    store.write_table(
        output,
        estimate_rows.as_stored_table({1: rows}),
        "limit",
        study=study.name,
        scenario=scenario.name,
        method=method.name,
        seed=study.seed,
        subjects=design.subjects,
    )


def _estimates_only(method: Method) -> Method:
    """Quadrature reaches the maximum that Monte Carlo EM only approaches."""
    spec = method.spec
    if isinstance(spec, ModelSpec):
        algorithm = getattr(spec.fit, "algorithm", "").replace("mcem", "quadrature")
        options = spec.fit.model_copy(update={"se": "none", "bootstrap": 0, "algorithm": algorithm})
        spec = spec.model_copy(update={"fit": options})
    return replace(method, spec=spec, estimands=method.estimands._replace(scores=None))
