import doctest
import json

import jsonschema
import pytest
import yaml

from jmsim import InputError
from jmsim.jobs.plan import Plan
from jmsim.study import paths
from jmsim.study.load import load_study
from tests.support import ROOT, small_study, write_yaml

STUDY_FILES = [
    *sorted(ROOT.glob("config/studies/*.yaml")),
    *sorted(ROOT.glob("workflow/example/config/studies/*.yaml")),
]


def changed(path, value):
    study = settings = small_study()
    *parents, last = path.split("/")
    for key in parents:
        settings = settings.setdefault(key, {})
    settings[last] = value
    return study


@pytest.mark.parametrize(
    ("path", "value", "said"),
    [
        ("replicats", 5, ["replicats", "Did you mean 'replicates'"]),
        ("design/hazard/lograte", 1, ["design > hazard > lograte", "Did you mean 'log_rate'"]),
        ("design/random_effects/covariance", [[-1]], ["covariance", "not positive definite"]),
        ("design/random_effects/covariance", [[1, 0], [0, 1]], ["2 by 2", "1 random"]),
        ("design/hazard/coefficients/z", 1, ["hazard > coefficients > z", "no covariate 'z'"]),
        ("design/covariates/x/distribution", "bernouli", ["covariates > x", "bernoulli"]),
        (
            "methods/mixed/longitudinal",
            "y ~ tim",
            ["methods > mixed > longitudinal", "Did you mean 'time'"],
        ),
        ("methods/mixed/model", "mixd", ["methods > mixed > model", "Did you mean 'mixed'"]),
        ("methods/mixed/fit/se", "sandwich", ["methods > mixed > fit > se", "observed"]),
        ("methods/own", {"function": "absent.py:fit"}, ["methods > own > function", "absent.py"]),
        (
            "methods/own",
            {"command": ["no-such-program", "{output}"]},
            ["no-such-program", "not found"],
        ),
        ("scenarios/big/design/subjects", -1, ["scenarios > big > design > subjects"]),
        ("scenarios/a/methods", ["mixd"], ["scenarios > a > methods", "Did you mean 'mixed'"]),
        ("scenarios/a/grid/subject", [1, 2], ["scenarios > a > grid", "Did you mean 'subjects'"]),
        ("tests/x", ["longitudinal:y:xx"], ["tests > x", "Did you mean 'longitudinal:y:x'"]),
        (
            "tables/t",
            {"rows": {"parameter": ["residual:y:sigma2"]}, "columns": {"measure": ["bais"]}},
            ["tables > t", "'bias'"],
        ),
        ("figures/f/kind", "nested-loop", ["figures > f", "needs a scenario with a `grid`"]),
        ("labels/mixd", "Mixed", ["labels > mixd", "Did you mean 'mixed'"]),
        (
            "tables/t",
            {
                "rows": {"parameter": ["residual:y:sigma2"]},
                "columns": {"measure": ["bias"]},
                "labels": {"bais": "B"},
            },
            ["tables > t > labels > bais", "Did you mean 'bias'"],
        ),
        ("figures/f/kind", "power", ["figures > f", "needs `tests`"]),
        ("design/markers/y/coefficients/(Intercept)", 0, ["write Intercept alone"]),
        ("replicates", 10**9, ["replicates", "1000000"]),
        (
            "scenarios/a/grid",
            {"subjects": list(range(1, 101)), "jitter": list(range(30))},
            ["limit is 2,000"],
        ),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(tmp_path, path, value, said):
    file = write_yaml(tmp_path / "wrong.yaml", changed(path, value))
    with pytest.raises(InputError) as error:
        load_study(file)
    for part in ["wrong.yaml", *said]:
        assert part in str(error.value)


def test_a_study_too_large_to_be_meant(tmp_path):
    study = small_study(
        replicates=10**6, scenarios={"a": {"grid": {"subjects": list(range(50, 80))}}}
    )
    with pytest.raises(InputError, match="30,000,000 fits; the limit is 20,000,000"):
        load_study(write_yaml(tmp_path / "huge.yaml", study))


def test_scenarios_override_any_part_and_grids_cross(tmp_path):
    grid = {
        "subjects": [10, 20],
        "link": {"none": {"markers": {"y": {"association": 0}}}, "usual": None},
    }
    scenario = {"design": {"hazard": {"coefficients": {"x": None}}}, "grid": grid}
    study = load_study(
        write_yaml(tmp_path / "s.yaml", small_study(scenarios={"n{subjects}": scenario}))
    )
    designs = {name: scenario.design for name, scenario in study.scenarios.items()}
    assert {name: (d.subjects, d.markers["y"].association) for name, d in designs.items()} == {
        "n10, link=none": (10, 0),
        "n10, link=usual": (10, 0.5),
        "n20, link=none": (20, 0),
        "n20, link=usual": (20, 0.5),
    }
    assert all(d.hazard.coefficients == {} and d.hazard.log_rate == -1.5 for d in designs.values())


@pytest.mark.parametrize(
    ("path", "value", "new_datasets", "new_fits"),
    [
        ("design/subjects", 61, True, False),
        ("seed", 2, True, False),
        ("methods/mixed/random", "~ time", False, True),
        ("methods/other", {"model": "gls", "longitudinal": "y ~ time"}, False, False),
        ("replicates", 500, False, False),
        ("title", "Another", False, False),
    ],
)
def test_a_change_renames_only_the_folders_that_it_affects(
    tmp_path, path, value, new_datasets, new_fits
):
    before, after = (
        load_study(write_yaml(tmp_path / "s.yaml", study)).scenarios["base"]
        for study in (small_study(), changed(path, value))
    )
    assert (before.folder != after.folder) == new_datasets
    assert (before.methods["mixed"].folder != after.methods["mixed"].folder) == new_fits


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"studies": ["hickey2019"]}, "Did you mean 'hickey2018'"),
        ({"studies": ["hickey2018"], "batch_size": 0}, "batch_size"),
    ],
)
def test_a_wrong_configuration(config, message):
    with pytest.raises(InputError, match=message):
        Plan(config)


def test_a_users_own_keys_are_allowed_with_a_warning_for_a_near_miss(tmp_path, caplog):
    config = {"studies": str(write_yaml(tmp_path / "s.yaml", small_study()))}
    own = {"samples": tmp_path, "threads": 4, "resources": {}, 7: "x"}
    assert Plan(config | own).config == config and not caplog.text
    for slip, meant in {"replicate": "replicates", "study": "studies", "Seed": "seed"}.items():
        Plan(config | {slip: 5})
        assert f"'{slip}'. Did you mean '{meant}'?" in caplog.text


def test_the_published_schema_is_current_and_fits_every_bundled_study(cli):
    _, text, _ = cli("schema", "study")
    assert text == (ROOT / "config" / "study.schema.json").read_text(), "Run `make schema`."
    validator = jsonschema.Draft202012Validator(json.loads(text))
    for file in STUDY_FILES:  # JSON has only text for keys, as an editor sees them.
        validator.validate(json.loads(json.dumps(yaml.safe_load(file.read_text(encoding="utf-8")))))
    assert not validator.is_valid(changed("design/hazard/lograte", 1))


def test_the_example_in_the_help_of_snakefile():
    failed, tried = doctest.testmod(paths)
    assert tried > 0 and failed == 0
