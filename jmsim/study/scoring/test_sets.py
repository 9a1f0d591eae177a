"""Each replicate's own test set, which all methods share, and their scores on it."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from jmsim.designs.base import Design
from jmsim.designs.joint import JointDesign
from jmsim.errors import FitError, InputError, in_one_line
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.prediction.accuracy import validation
from jmsim.prediction.accuracy.score import Score
from jmsim.prediction.accuracy.validation import Predictions
from jmsim.specs.fit_options import FitOptions
from jmsim.study.definition.score_names import score_name
from jmsim.study.definition.spec import ScoresSpec
from jmsim.study.running import sample, seeds
from jmsim.study.running.datasets import Dataset
from jmsim.study.running.fitting import simulated_input
from jmsim.study.scoring.true_risks import true_risks
from jmsim.study.scoring.users_risks import HiddenOutcomes

if TYPE_CHECKING:
    from jmsim.study.definition.study import Scenario


def _test_set(scenario: "Scenario", scores: ScoresSpec, replicate: int) -> Dataset:
    assert isinstance(scenario.design, Design)
    design = scenario.design.model_copy(update={"subjects": scores.subjects})
    return Dataset(*design.draw(seeds.other_stream(scenario, "test", replicate)))


def of_fit(
    scenario: "Scenario", scores: ScoresSpec, replicate: int, model: Model, estimate: Estimate
) -> dict[str, float]:
    given = simulated_input(_test_set(scenario, scores, replicate))
    tables = model.read_tables(given.data, given.survival_data)
    predictions = validation.on_tables(model, estimate, *tables, scores.by_landmark())
    return _scores(predictions, validation.scored_causes(model.structure))


def at_each_landmark(
    scenario: "Scenario", scores: ScoresSpec, replicate: int, model: Model, options: FitOptions
) -> tuple[dict[str, float], list[str]]:
    """A landmark model's scores, with a note for each landmark at which it could not be fitted."""
    given = simulated_input(_test_set(scenario, scores, replicate))
    tables = model.read_tables(given.data, given.survival_data)
    causes = validation.scored_causes(model.structure)
    found: dict[str, float] = {}
    notes = []
    for landmark, horizons in scores.by_landmark().items():
        try:
            refit = model.changed({"landmark": landmark, "horizon": max(horizons)})
            estimate = refit.estimate(options)
            if estimate.failure:
                raise FitError(estimate.failure)
            predictions = validation.on_tables(refit, estimate, *tables, {landmark: horizons})
        except (InputError, FitError) as error:
            reason = in_one_line(error)
            notes.append(f"It has no scores at the landmark {landmark:g}. {reason}")
        else:
            found |= _scores(predictions, causes)
    return found, notes


def of_true_model(scenario: "Scenario", scores: ScoresSpec, replicate: int) -> dict[str, float]:
    design = scenario.design
    assert isinstance(design, JointDesign)
    dataset = _test_set(scenario, scores, replicate)
    outcomes = sample.outcomes([dataset])
    assert outcomes is not None
    horizons = scores.by_landmark()
    risks = {
        landmark: true_risks(design, dataset, landmark, times)
        for landmark, times in horizons.items()
    }
    causes = validation.scored_causes(design.population.structure)
    return _scores(Predictions(outcomes, horizons, [risks]), causes)


def _hidden(scenario: "Scenario", scores: ScoresSpec, replicate: int) -> HiddenOutcomes:
    assert isinstance(scenario.design, Design)
    test_set = _test_set(scenario, scores, replicate)
    return HiddenOutcomes(scenario.design, test_set, scores.by_landmark())


def for_users_method(
    scenario: "Scenario", scores: ScoresSpec, replicate: int
) -> dict[str, pd.DataFrame]:
    hidden = _hidden(scenario, scores, replicate)
    return {"test_data": hidden.test_data, "test_subjects": hidden.test_subjects}


def of_users_risks(
    scenario: "Scenario", scores: ScoresSpec, replicate: int, risks: Any
) -> dict[str, float]:
    """The test set is drawn again, since a batch of them is too much to keep."""
    hidden = _hidden(scenario, scores, replicate)
    try:
        return _by_name(hidden.scores(risks), hidden.causes)
    except (ValueError, TypeError) as fault:
        raise InputError(f"The risks are malformed. {fault}") from None


def _scores(predictions: Predictions, causes: dict[int, str | int]) -> dict[str, float]:
    by_window = {
        (landmark, horizon, code): predictions.score(landmark, horizon, code)
        for landmark, horizons in predictions.horizons.items()
        for horizon in horizons
        for code in causes
    }
    return _by_name(by_window, causes)


def _by_name(
    by_window: dict[tuple[float, float, int], Score], causes: dict[int, str | int]
) -> dict[str, float]:
    found = {}
    for (landmark, horizon, code), score in by_window.items():
        cause = None if causes[code] == "event" else causes[code]
        for measure in score.names:
            found[score_name(measure, cause, landmark, horizon)] = score.measured[measure].value
    return found
