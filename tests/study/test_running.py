import errno
import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jmsim import InputError, whole_files
from jmsim.jobs.supervise import supervise
from jmsim.study import store
from jmsim.study.load import load_study
from jmsim.study.running import costs
from tests.support import run_stages, small_study, write_yaml

MIXED = {"model": "mixed", "longitudinal": "y ~ time + x"}
JOINT = MIXED | {"model": "joint", "survival": "Surv(time, event) ~ x"}


def estimates(folder, batch=1000, **changes):
    _, results = run_stages(write_yaml(folder / "s.yaml", small_study(**changes)), folder, batch)
    return pd.read_parquet(results / "estimates.parquet"), pd.read_csv(results / "summary.csv")


def test_a_replicate_depends_on_the_seed_and_names_alone(tmp_path):
    alone, _ = estimates(tmp_path / "a", replicates=6)
    crowded, _ = estimates(
        tmp_path / "b",
        batch=4,
        replicates=9,
        scenarios={"first": None, "base": None},
        methods={"twin": MIXED, "mixed": MIXED},
    )

    def values(scenario, method):
        return crowded.query("scenario == @scenario and method == @method and replicate <= 6")[
            "estimate"
        ].tolist()

    assert values("base", "mixed") == values("base", "twin") == alone["estimate"].tolist()
    assert values("first", "mixed") != values("base", "mixed")
    assert estimates(tmp_path / "c", replicates=6, seed=2)[0]["estimate"].tolist() != values(
        "base", "mixed"
    )


def test_a_failed_fit_stays_with_its_reason_and_does_not_reject(tmp_path, cli):
    rare = {"design": {"hazard": {"log_rate": -5}}}
    rows, summary = estimates(
        tmp_path,
        scenarios={"rare": rare},
        methods={"joint": JOINT},
        tests={"x": ["longitudinal:y:x"]},
    )
    failed = rows.dropna(subset="failure")
    assert 0 < len(failed) < 20 and rows["replicate"].nunique() == 20
    assert set(summary["n_failed"]) == {len(failed)}
    used = summary.set_index(["parameter", "measure"])["n_used"]
    assert (used["longitudinal:y:time", "bias"], used["x", "rejection_rate"]) == (
        20 - len(failed),
        20,
    )
    no_events = failed[failed["failure"].str.contains("no events")]["replicate"].iloc[0]
    status, output, _ = cli("replay", tmp_path / "s.yaml", "rare", no_events)
    assert status == 3 and "no events" in output


def test_a_fit_with_a_caution_counts_but_can_be_set_apart(tmp_path):
    rows, summary = estimates(tmp_path, methods={"slopes": MIXED | {"random": "~ time"}})
    slopes = rows.query("parameter == 'longitudinal:y:time'")
    unflagged = slopes[slopes["notes"].isna()]["estimate"]
    assert 1 < len(unflagged) < 20
    value = summary.set_index(["parameter", "measure"])["value"]["longitudinal:y:time"]
    assert value["empirical_se"] == pytest.approx(slopes["estimate"].std())
    assert value["empirical_se_unflagged"] == pytest.approx(unflagged.std())


def test_an_interaction_is_the_same_in_either_order(tmp_path):
    design = small_study()["design"]
    design["markers"]["y"]["coefficients"]["x:time"] = 0.5
    methods = {
        order: MIXED | {"longitudinal": f"y ~ {order}"} for order in ("x * time", "time * x")
    }
    tests = {"both": ["longitudinal:y:time:x"]}
    _, summary = estimates(tmp_path, design=design, methods=methods, tests=tests)
    by_method = summary.pivot(index=["parameter", "measure"], columns="method", values="value")
    for cell in [("longitudinal:y:x:time", "bias"), ("both", "rejection_rate")]:
        assert by_method.loc[cell, "time * x"] == pytest.approx(by_method.loc[cell, "x * time"])


def test_replay_gives_the_stored_fit_and_its_dataset(tmp_path, cli):
    rows, _ = estimates(tmp_path, replicates=4)
    stored = rows.query("replicate == 3 and parameter == 'model:loglik'")["estimate"].item()
    status, output, _ = cli("replay", tmp_path / "s.yaml", "base", 3, "--save", tmp_path / "three")
    assert status == 0 and f"{stored:.3f}" in output
    model = write_yaml(tmp_path / "three" / "model.yaml", MIXED | {"data": "data.csv"})
    assert json.loads(cli("fit", model, "--json")[1])["loglik"] == pytest.approx(stored)


def test_replay_takes_the_configured_seed_as_a_run_does(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = write_yaml(tmp_path / "s.yaml", small_study())
    by_flag = cli("replay", file, "base", 1, "--seed", 7)[1]
    assert cli("replay", file, "base", 1)[1] != by_flag
    write_yaml(tmp_path / "config/config.yaml", {"seed": 7})
    assert cli("replay", file, "base", 1)[1] == by_flag


def test_trying_a_study(tmp_path, cli):
    file = write_yaml(tmp_path / "s.yaml", small_study(replicates=1000))
    status, output, _ = cli("try", file)
    assert status == 0 and list(tmp_path.iterdir()) == [file]
    for part in ("60 subjects", "visits each", "% with an event", "5 of 5 fitted", "1,000 fits"):
        assert part in output


def test_every_stored_file_says_how_it_was_made(tmp_path):
    estimates(tmp_path, replicates=2, seed=5)
    stamps = {s["kind"]: s for s in (store.read_stored(p)[1] for p in tmp_path.rglob("*.parquet"))}
    for kind in ("visits", "subjects", "estimates", "all-estimates", "summary"):
        assert (stamps[kind]["format_version"], stamps[kind]["seed"]) == (1, 5)
        assert {"jmsim", "numpy", "numba"} <= stamps[kind]["versions"].keys()
    assert stamps["visits"]["design"]["subjects"] == 60
    assert stamps["estimates"]["settings"]["longitudinal"] == "y ~ time + x"


def test_a_newer_or_damaged_file_is_refused_by_name(tmp_path):
    newer = pa.table({"a": [1]}, metadata={"jmsim": json.dumps({"format_version": 99})})
    pq.write_table(newer, tmp_path / "newer.parquet")
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "newer.parquet").read_bytes()[:-20])
    with pytest.raises(InputError, match=r"newer\.parquet has format version 99"):
        store.read_stored(tmp_path / "newer.parquet")
    with pytest.raises(InputError, match=r"cut\.parquet is damaged"):
        store.read_stored(tmp_path / "cut.parquet")


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    whole_files.write_text(tmp_path / "summary.csv", "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        whole_files.write_text(tmp_path / "summary.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_slow_code_is_spread_over_a_clusters_jobs(tmp_path):
    (tmp_path / "own.py").write_text("def fit(data, survival_data): pass")
    for keys in ({}, {"timeout": 600}, {"timeout": 20_000}):
        methods = {"own": {"function": "own.py:fit"} | keys}
        study = load_study(write_yaml(tmp_path / "s.yaml", small_study(methods=methods)))
        scenario = study.scenarios["base"]
        size = costs.batch_size(scenario, on_cluster=True)
        minutes = costs.batch_minutes(scenario, scenario.methods["own"], size)
        assert size <= 100 and size * keys.get("timeout", 30) / 60 < minutes < 400


def test_on_windows_a_study_is_sent_to_wsl(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    with pytest.raises(InputError, match="under WSL"):
        supervise(workflow=None, plan=None)
