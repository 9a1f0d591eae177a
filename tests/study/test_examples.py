"""Each example that `jmsim init` writes, in miniature."""

import re

import pandas as pd
import pytest

from tests.support import ROOT, run_stages, write_outputs

EXAMPLES = sorted(path.stem for path in ROOT.glob("workflow/examples/*.yaml"))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_it_runs_to_its_report(name, tmp_path, cli):
    assert cli("init", tmp_path, "--example", name)[0] == 0
    assert f"studies: [{name}]" in (tmp_path / "config/config.yaml").read_text()
    file = tmp_path / f"config/studies/{name}.yaml"
    study, folder = run_stages(file, tmp_path / "results", replicates=5)
    write_outputs(study, folder)
    summary = pd.read_csv(folder / "summary.csv")
    assert not summary["n_failed"].any() and (summary["measure"] == "coverage").any()
    page = (tmp_path / "results/report.html").read_text(encoding="utf-8")
    headings = ["Aims", "Data generation", "Estimands", "Methods", "Performance measures"]
    assert all(f"<h4>{heading}</h4>" in page for heading in headings)
    assert page.count("A sample of this scenario") == len(study.scenarios)
    status, printed, _ = cli("try", file)
    numbers = [
        line.strip() for line in printed.splitlines() if re.match(r" +[\d,]+ subjects, ", line)
    ]
    assert status == 0 and len(numbers) == len(study.scenarios)
    assert all(line in page for line in numbers)


def test_a_wrong_name_lists_the_examples(tmp_path, cli):
    status, _, said = cli("init", tmp_path, "--example", "genome")
    assert status and all(name in said for name in EXAMPLES) and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_scores_are_summarised_and_the_true_model_is_best(tmp_path):
    _, folder = run_stages(ROOT / "workflow/examples/prediction.yaml", tmp_path, replicates=12)
    summary = pd.read_csv(folder / "summary.csv").query("parameter == 'brier 3 to 5'")
    noisy = summary.query("scenario == 'error SD 1.5' and measure == 'difference'").set_index(
        "method"
    )
    assert -noisy["mcse"]["joint"] < noisy["value"]["joint"] < noisy["value"]["landmarking"]
    assert noisy["value"]["landmarking"] > 3 * noisy["mcse"]["landmarking"] > 0
    assert noisy["value"]["mixed landmarking"] < noisy["value"]["landmarking"] / 2
