"""Programs as designs and in batches, and users' methods that are scored."""

import sys

import numpy as np
import pandas as pd
import pytest

from jmsim import InputError
from jmsim.study.load import load_study
from jmsim.study.running.datasets import BatchFiles, NoDataset, read_batch, write_batch
from jmsim.study.running.seeds import method_seed
from jmsim.study.running.simulating import simulate
from tests.support import needs_program, run_stages, small_study, write_yaml

IN_BATCHES = """
import csv, os, sys, time
faults = dict(pair.split("=") for pair in sys.argv[2:])
print("started", file=open("starts", "a"))
for row in csv.DictReader(open(sys.argv[1])):
    fault = faults.get(row["seed"])
    if fault == "raise":
        sys.exit("no luck with " + row["data"])
    if fault == "hang":
        time.sleep(600)
    if fault == "stop quietly":
        break
    if fault != "skip":
        with open(row["output"], "w") as output:
            output.write("parameter,estimate\\nrows,")
            output.write(str(len(open(row["data"]).readlines())))
            output.flush()
            if fault == "crash while writing":
                os.kill(os.getpid(), 9)
"""
DESIGN = """
import random, sys, time
seed, data, subjects, fault = sys.argv[1:]
random.seed(int(seed))
time.sleep(600 * (fault == "hang"))
with open(data, "w") as file:
    print("id,time,y,site", file=file)
    for k in range(2 * int(subjects)):
        print(k // 2, k % 2, random.gauss(k % 2, 1), "a" if k else "NA", sep=",", file=file)
"""
PYTHON = [sys.executable, "own.py"]


def stored(study, folder, **how):
    _, results = run_stages(write_yaml(folder / "s.yaml", study), folder, **how)
    return pd.read_parquet(results / "estimates.parquet")


def test_a_batch_takes_one_process(tmp_path):
    (tmp_path / "own.py").write_text(IN_BATCHES)
    rows = stored(small_study(methods={"own": {"command": [*PYTHON, "{batch}"]}}), tmp_path)
    assert rows["estimate"].count() == 20 and rows["estimate"].nunique() > 5
    assert (tmp_path / "starts").read_text() == "started\n"


def test_a_fault_in_a_batch_fails_its_own_replicate_as_it_would_alone(tmp_path):
    (tmp_path / "own.py").write_text(IN_BATCHES)
    base = load_study(write_yaml(tmp_path / "s.yaml", small_study())).scenarios["base"]
    faults = {1: "raise", 4: "crash while writing", 5: "skip", 7: "hang", 10: "raise"}
    words = [f"{method_seed(base, replicate)}={fault}" for replicate, fault in faults.items()]
    method = {"command": [*PYTHON, "{batch}", *words], "timeout": 2}
    study = small_study(replicates=10, methods={"own": method})
    together = stored(study, tmp_path)
    pd.testing.assert_frame_equal(together, stored(study, tmp_path, batch=1))
    reasons = together.set_index("replicate")["failure"].dropna()
    assert list(reasons.index) == list(faults)
    expected = ["no luck with data.csv", "signal", "wrote no output", "timeout of 2 s", "no luck"]
    assert all(part in reason for part, reason in zip(expected, reasons, strict=True))


def test_a_batch_that_stops_early_without_an_error_loses_one_replicate(tmp_path):
    (tmp_path / "own.py").write_text(IN_BATCHES)
    base = load_study(write_yaml(tmp_path / "s.yaml", small_study())).scenarios["base"]
    method = {"command": [*PYTHON, "{batch}", f"{method_seed(base, 2)}=stop quietly"]}
    rows = stored(small_study(replicates=6, methods={"own": method}), tmp_path)
    assert rows.dropna(subset="failure")["replicate"].tolist() == [2]


def test_the_timeout_is_for_each_replicate_of_a_batch(tmp_path):
    (tmp_path / "own.py").write_text(IN_BATCHES.replace("fault = ", "time.sleep(0.4); fault = "))
    method = {"command": [*PYTHON, "{batch}"], "timeout": 2.5}
    rows = stored(small_study(replicates=8, methods={"own": method}), tmp_path)
    assert rows["estimate"].count() == 8 and (tmp_path / "starts").read_text() == "started\n"


def command_study(**changes):
    design = {
        "command": [*PYTHON, "{seed}", "{data}", "{subjects}", "{fault}"],
        "options": {"subjects": 30, "fault": "none"},
        "truth": {"longitudinal:y:time": 1},
    }
    methods = {"gls": {"model": "gls", "longitudinal": "y ~ time"}}
    return {"replicates": 3, "design": design | changes, "methods": methods}


def test_a_design_is_seeded_hashed_and_given_its_options(tmp_path):
    def first_two(code, **changes):
        (tmp_path / "own.py").write_text(code)
        study = load_study(write_yaml(tmp_path / "s.yaml", command_study(**changes)))
        scenario = study.scenarios["base"]
        return scenario.folder, [own.visits["y"] for own in simulate(study, scenario, range(1, 3))]

    folder, (first, second) = first_two(DESIGN)
    assert len(first) == 60 and not np.isin(first, second).any()
    again, datasets = first_two(DESIGN, truth={})
    assert again == folder and np.array_equal(datasets, [first, second])
    assert first_two(DESIGN + "# edited")[0] != folder
    larger, (more, _) = first_two(DESIGN, options={"subjects": 40, "fault": "none"})
    assert larger != folder and len(more) == 80
    assert stored(command_study(), tmp_path)["failure"].isna().all()


def test_a_design_is_timed_out_and_no_method_is_blamed(tmp_path):
    (tmp_path / "own.py").write_text(DESIGN)
    keys = command_study(options={"subjects": 5, "fault": "hang"}, timeout=0.3)
    study, folder = run_stages(write_yaml(tmp_path / "s.yaml", keys), tmp_path)
    (dataset,) = simulate(study, study.scenarios["base"], range(1, 2))
    assert isinstance(dataset, NoDataset) and "timeout of 0.3 s" in dataset.reason
    assert "converged" not in set(pd.read_csv(folder / "summary.csv")["measure"])


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"command": [*PYTHON, "{data}"], "options": {}}, 'must be "{seed}"'),
        ({"command": [*PYTHON, "{seed}"], "options": {}}, 'must be "{data}"'),
        ({"command": [*PYTHON, "{seed}", "{data}"]}, 'no argument of the command has "{subjects}"'),
        ({"command": [*PYTHON, "{batch}", "{seed}"], "options": {}}, "from that file"),
        ({"command": [*PYTHON, "{seed}", "{output}"], "options": {}}, "only for a method"),
        ({"options": {"seed": 1}}, "fills this in itself"),
        ({"command": [*PYTHON, {"seed": None}]}, 'put "{seed}" in quotes'),
    ],
)
def test_a_slip_in_a_command_is_named(tmp_path, changes, said):
    (tmp_path / "own.py").write_text(DESIGN)
    with pytest.raises(InputError, match=said):
        load_study(write_yaml(tmp_path / "s.yaml", command_study(**changes)))


def test_a_name_that_nothing_fills_in_is_pointed_out(tmp_path, caplog):
    (tmp_path / "own.py").write_text(DESIGN)
    load_study(write_yaml(tmp_path / "s.yaml", command_study(options={"fault": "none"})))
    assert "{subjects} is none of its options" in caplog.text


UNEVEN = """
import random, sys
random.seed(int(sys.argv[1]))
why, extra = random.choice(["NA", "toxicity", "TRUE", "3"]), random.choice(["", ",extra"])
with open(sys.argv[2], "w") as file:
    print("id,time,replicate,event,why" + extra, file=file)
    for k in range(6):
        row = [f"00{k // 2}", k % 2, 2 - k % 2, str(k < 2).upper(), why if k else "NA"]
        print(*row, *["1"] * bool(extra), sep=",", file=file)
"""


def test_a_batch_gives_back_each_dataset_as_its_design_wrote_it(tmp_path):
    (tmp_path / "own.py").write_text(UNEVEN)
    keys = command_study(command=[*PYTHON, "{seed}", "{data}"], options={})
    study = load_study(write_yaml(tmp_path / "s.yaml", keys))
    replicates = range(1, 13)
    drawn = dict(zip(replicates, simulate(study, study.scenarios["base"], replicates), strict=True))
    files = BatchFiles(tmp_path / "visits.parquet", tmp_path / "subjects.parquet")
    write_batch(files, drawn)
    frames = [pd.DataFrame(dataset.visits) for dataset in read_batch(files, replicates)]
    for frame, dataset in zip(frames, drawn.values(), strict=True):
        written = pd.DataFrame(dataset.visits)
        assert frame.dtypes.equals(written.dtypes) and frame.to_csv() == written.to_csv()
        assert frame["event"].sum() == 2 and frame["id"][0] == "000"
    assert len({str(frame["why"][1]) for frame in frames}) == 4
    assert {frame.shape for frame in frames} == {(6, 5), (6, 6)}


PREDICTING = """
import pandas as pd
import jmsim

def joint(data, survival_data, test_data, test_subjects, form):
    assert "time" not in test_subjects and "event" not in test_subjects
    landmarks = test_subjects.groupby("id")["landmark"]
    assert (landmarks.nunique() == 1).all()
    assert (test_data["time"] <= test_data["id"].map(landmarks.first())).all()
    formulas = {"longitudinal": "y ~ time + x", "survival": "Surv(time, event) ~ x"}
    fit = jmsim.JointModel(data, survival_data, **formulas).fit()
    parts = []
    for landmark, asked in test_subjects.groupby("landmark"):
        rows = test_data[test_data["id"].isin(asked["id"])]
        horizons = asked["horizon"].unique()
        parts.append(fit.predict_incidence(horizons, data=rows, landmark=landmark, draws=0))
    risks = pd.concat(parts).rename(columns={"time": "horizon", "incidence": "risk"})
    risks = risks[["id", "horizon", "risk"]]
    in_order = test_subjects.merge(risks)["risk"]
    return {
        "table": (fit, risks[::-1]),
        "numbers": in_order.to_numpy(),
        "too few": risks[1:],
        "percent": 100 * in_order,
    }[form]
"""
SCORES = {"landmarks": [0.5, 1.5], "horizons": [2, 3], "subjects": 300}
JOINT = {"longitudinal": "y ~ time + x", "survival": "Surv(time, event) ~ x"}


def test_a_function_that_gives_our_risks_has_our_scores(tmp_path):
    (tmp_path / "own.py").write_text(PREDICTING)
    methods = {"joint": JOINT} | {
        form: {"function": "own.py:joint", "predicts": True, "options": {"form": form}}
        for form in ("table", "numbers", "too few", "percent")
    }
    rows = stored(small_study(replicates=2, methods=methods, scores=SCORES), tmp_path)
    values = rows.dropna(subset="parameter").pivot(
        index=["replicate", "parameter"], columns="method", values="estimate"
    )
    scores = values.dropna(subset="numbers")
    assert len(scores) == 2 * 4 * 5
    np.testing.assert_allclose(scores[["table", "numbers"]].T, [scores["joint"]] * 2, rtol=1e-6)
    assert values["table"].count() > len(scores)
    failures = rows.groupby("method")["failure"].first()
    assert "a probability. That fails in 1 row" in failures["too few"]
    assert "The risks are malformed" in failures["percent"]


LANDMARKING = """
library(survival)
batch <- read.csv(commandArgs(trailingOnly = TRUE)[1])
last_of <- function(visits) visits[!duplicated(visits$id, fromLast = TRUE), c("id", "y")]
for (k in seq_len(nrow(batch))) {
  visits <- read.csv(batch$data[k])
  asked <- merge(read.csv(batch$test_subjects[k]), last_of(read.csv(batch$test_data[k])))
  rows <- merge(read.csv(batch$survival_data[k]), last_of(visits[visits$time <= 1, ]))
  fit <- coxph(Surv(pmin(time, 2.5), event & time <= 2.5) ~ x + y, rows[rows$time > 1, ])
  asked$risk <- 1 - as.vector(summary(survfit(fit, asked), times = 2.5)$surv)
  write.csv(asked, batch$risks[k])
}
"""


def test_landmarking_in_r_has_the_scores_of_ours(tmp_path):
    needs_program("Rscript")
    (tmp_path / "own.R").write_text(LANDMARKING)
    methods = {
        "ours": JOINT | {"model": "landmark-cox"},
        "R": {"command": ["Rscript", "own.R", "{batch}"], "predicts": True},
    }
    scores = {"landmarks": [1], "horizons": [2.5], "subjects": 200}
    rows = stored(small_study(replicates=3, methods=methods, scores=scores), tmp_path)
    both = rows.pivot(
        index=["replicate", "parameter"], columns="method", values="estimate"
    ).dropna()
    assert len(both) == 3 * 5
    np.testing.assert_allclose(both["R"], both["ours"], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("model", ["landmark-cox", "landmark-mixed"])
def test_a_landmark_that_cannot_be_fitted_costs_no_other_its_scores(tmp_path, model):
    methods = {"early": JOINT | {"model": model, "landmark": 1.5}}
    methods["too late"] = JOINT | {"model": model, "landmark": 1000}
    scores = SCORES | {"landmarks": [1.5]}
    rows = stored(small_study(replicates=2, methods=methods, scores=scores), tmp_path)
    assert rows["failure"].isna().all()
    auc = rows[rows["parameter"] == "auc 1.5 to 3"].groupby("method")["estimate"].apply(list)
    assert auc["too late"] == auc["early"]
    assert "no coefficients at the landmark 1000" in str(rows.iloc[-1].to_dict())
