"""Studies that decide as they go, run by Snakemake."""

import pandas as pd

from tests.support import snakemake

ADAPTIVE = {
    "replicates": 1000,
    "scenarios": {"n{subjects}": {"grid": {"subjects": [20, 200]}}},
    "precision": {"bias": {"longitudinal:y:x": 0.03}},
    "sample_size": {"test": "longitudinal:y:x", "replicates": 40},
}
MODULE = """
import jmsim

module simulation:
    snakefile: jmsim.snakefile()
    config: {"studies": ["example"], "batch_size": 70}
    prefix: "inner"

use rule * from simulation as simulation_*
"""


def test_only_the_seed_decides_the_replicates_and_the_sample_size(study_folder):
    folder = study_folder(**ADAPTIVE)
    run = snakemake(folder)
    assert "n20, mixed: " in run.stdout and "subjects (" in run.stdout
    results = folder / "results/example"
    summary = pd.read_csv(results / "summary.csv")
    bias = summary.query("parameter == 'longitudinal:y:x' and measure == 'bias'")
    few, many = bias["n_used"] + bias["n_failed"]
    assert 200 < few < 600 and many == 100 and (bias["mcse"] <= 0.03).all()
    assert (results / "figures/sample-size.png").exists()
    assert "Nothing to be done" in snakemake(folder).stderr

    (folder / "Snakefile").write_text(MODULE)
    snakemake(folder, "inner/results/report.html", cores=2)
    for name in ("summary.csv", "sample_size.csv"):
        assert (folder / "inner/results/example" / name).read_text() == (results / name).read_text()
