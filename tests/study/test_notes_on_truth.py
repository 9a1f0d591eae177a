"""Slips in a study file that are valid, and would give a misleading or a blank table."""

import pandas as pd
import pytest

from jmsim.report.tables.files import write_tables
from tests.support import run_stages, small_study, write_yaml

HAZARD = {"log_rate": -2, "associations": {"y": {"value": 0.5}}}
DESIGN = {
    "subjects": 80,
    "covariates": {"x": {"distribution": "bernoulli"}},
    "visits": [0, 1, 2, 3],
    "markers": {"y": {"family": "poisson", "coefficients": {"Intercept": 1, "time:x": 0.2}}},
    "random_effects": {"sd": [0.6]},
    "trajectory": "whole",
    "hazards": {"death": HAZARD, "cure": HAZARD},
}
RIGHT = {
    "longitudinal": "y ~ time:x",
    "family": "poisson",
    "survival": {"death": "Surv(time, event == 1) ~ 1", "cure": "Surv(time, event == 2) ~ 1"},
    "trajectory": "whole",
}
SWAPPED = {"death": "Surv(time, event == 2) ~ 1", "cure": "Surv(time, event == 1) ~ 1"}
ASSOCIATION = "association:death:y.value"
SLIPS = {
    "family": ({"family": "normal"}, ASSOCIATION, "y is drawn as poisson but fitted as normal"),
    "codes": ({"survival": SWAPPED}, ASSOCIATION, "for death, which the design codes as 1"),
    "trajectory": ({"trajectory": "random"}, ASSOCIATION, "its hazard of death has no true"),
    "term": ({"longitudinal": "y ~ 1"}, ASSOCIATION, "misspecifies time:x in the mean of y"),
    "name": ({}, "association:death:y:value", f"Did you mean '{ASSOCIATION}'?"),
}


@pytest.mark.parametrize("slip", [None, *SLIPS])
def test_the_trial_and_the_table_say_so(slip, cli, tmp_path):
    changes, parameter, _ = SLIPS.get(slip, ({}, ASSOCIATION, None))
    table = {"parameter": parameter, "rows": {"method": ["m"]}, "columns": {"measure": ["bias"]}}
    content = small_study(
        replicates=2, design=DESIGN, methods={"m": RIGHT | changes}, tables={"t": table}
    )
    file = write_yaml(tmp_path / "s.yaml", content)
    printed = " ".join(cli("try", file)[1].split())
    study, folder = run_stages(file, tmp_path)
    write_tables(study, folder, folder / "tables")
    notes = (folder / "tables/t.md").read_text(encoding="utf-8").replace("\\", "")
    for name, (*_, caution) in SLIPS.items():
        assert (caution in printed, caution in notes) == (name == slip, name == slip), name


def test_a_name_that_the_study_equates_with_the_designs_takes_its_value(tmp_path):
    """A composite of causes has no true values, unless `of` names the one to judge it against."""
    composite = RIGHT | {"survival": "Surv(time, event > 0) ~ 1"}
    under_the_same_name = RIGHT | {"trajectory": "random"}
    content = small_study(
        replicates=2,
        design=DESIGN,
        methods={"composite": composite, "other": under_the_same_name},
        parameters={"alpha": {"of": [ASSOCIATION, "association:y:value"]}},
    )
    _, folder = run_stages(write_yaml(tmp_path / "s.yaml", content), tmp_path)
    summary = pd.read_csv(folder / "summary.csv").dropna(subset="value")
    true = summary.query("parameter == 'alpha' and measure == 'true'")
    assert true.set_index("method")["value"].to_dict() == {"composite": 0.5}


def test_a_short_name_for_a_misspelt_parameter_is_pointed_out(cli, tmp_path):
    parameters = {"slip": "association:death:y:value", "right": ASSOCIATION, "twice": "2 * right"}
    table = {"rows": {"parameter": list(parameters)}, "columns": {"measure": ["bias"]}}
    content = small_study(
        replicates=2,
        design=DESIGN,
        methods={"m": RIGHT},
        parameters=parameters,
        tables={"t": table},
    )
    printed = cli("try", write_yaml(tmp_path / "s.yaml", content))[1]
    assert printed.count("which no fit estimated") == 1
    assert f"Did you mean '{ASSOCIATION}'?" in printed
