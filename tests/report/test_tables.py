import pandas as pd
import pytest

from jmsim import InputError
from jmsim.report.tables.files import write_tables
from tests.support import run_stages, small_study, write_yaml

SLOPE = "longitudinal:y:time"
MIXED = {"model": "mixed", "longitudinal": "y ~ time + x"}
LAYOUT = {"rows": {"parameter": [SLOPE]}, "columns": {"measure": ["true", "bias"]}}
BRACES = str.maketrans("", "", "{}")


def tables_of(root, **changes):
    file = write_yaml(root / "s.yaml", small_study(replicates=4, **changes))
    study, folder = run_stages(file, root)
    write_tables(study, folder, folder / "tables")
    return folder / "tables"


def test_monte_carlo_errors_are_written_where_they_are_asked_for(tmp_path):
    tables = tables_of(tmp_path, mcse=True, tables={"with": LAYOUT, "no": LAYOUT | {"mcse": False}})
    summary = pd.read_csv(tmp_path / "s/summary.csv").set_index(["parameter", "measure"])
    value, mcse = summary.loc[(SLOPE, "bias"), ["value", "mcse"]]
    assert f"{value:.3f} ({mcse:.3f}) |" in (tables / "with.md").read_text()
    assert f"({mcse:.3f})" in (tables / "with.tex").read_text()
    written = pd.read_csv(tables / "with.csv", index_col=0)
    assert list(written) == ["True", "Bias", "Bias, MCSE"]
    assert written.loc[SLOPE, "Bias, MCSE"] == round(mcse, 3)
    assert "MCSE" not in (tables / "no.csv").read_text()
    assert f"({mcse:.3f})" not in (tables / "no.md").read_text()


def test_a_method_whose_fits_all_failed_says_so_in_its_rows(tmp_path):
    methods = {"mixed": MIXED, "hopeless": MIXED | {"longitudinal": "y ~ x + I(2 * x)"}}
    tables = tables_of(tmp_path, methods=methods, tests={"x": "longitudinal:y:x"})
    rows = pd.read_csv(tables / "base.csv", index_col=0)
    assert set(rows.loc["hopeless", "Mean":]) == {"failed"}
    assert "failed" not in rows.loc["mixed"].to_numpy()
    assert pd.read_csv(tables / "tests.csv").loc[0, "x, hopeless"] == "failed"


def test_a_label_for_a_parameter_that_no_fit_has_is_an_error(tmp_path):
    methods = {"mixed": MIXED | {"longitudinal": "y ~ time * x"}}
    tables = tables_of(tmp_path, methods=methods, labels={f"{SLOPE}:x": "No true value"})
    assert "No true value" in (tables / "base.md").read_text()
    with pytest.raises(InputError, match=f"labels > longitudinal:y:tme: .* mean '{SLOPE}'"):
        tables_of(tmp_path, labels={"longitudinal:y:tme": "Slope"})


def test_each_measure_has_its_digits_and_scale_and_two_share_a_cell(tmp_path):
    layout = {
        "rows": {"parameter": [SLOPE]},
        "columns": {"measure": ["mean (empirical_se)", "bias", "coverage", "converged"]},
        "digits": {"mean": 2, "bias": 1, "coverage": 0, "converged": 2},
        "scale": {"bias": 1000, "coverage": 100},
        "labels": {"empirical_se": "SD", "coverage": "CP, %"},
    }
    tables = tables_of(tmp_path, tables={"t": layout, "errors": layout | {"mcse": True}})
    summary = pd.read_csv(tmp_path / "s/summary.csv").set_index(["parameter", "measure"]).loc[SLOPE]
    value, mcse = summary["value"], summary["mcse"]
    assert pd.read_csv(tables / "t.csv", index_col=0, dtype=str).iloc[0].to_dict() == {
        "Mean (SD)": f"{value['mean']:.2f} ({value['empirical_se']:.3f})",
        "Bias \N{MULTIPLICATION SIGN} 1000": f"{1000 * value['bias']:.1f}",
        "CP, %": f"{100 * value['coverage']:.0f}",
        "Converged": "1.00",
    }
    assert "Multiplied by 100: CP, %." in (tables / "t.csv").read_text()
    assert f"[{1000 * mcse['bias']:.1f}]" in (tables / "errors.tex").read_text().translate(BRACES)


def test_printed_values_are_scaled_too_and_a_pair_has_both_verdicts(tmp_path):
    (tmp_path / "p.csv").write_text(
        "table,scenario,method,parameter,measure,value\n"
        f"1,base,mixed,{SLOPE},mean,1.0\n1,base,mixed,{SLOPE},empirical_se,9.125\n"
    )
    columns = {"measure": ["mean (empirical_se)"], "show": ["ours", "printed"]}
    layout = LAYOUT | {"columns": columns, "published": "1", "scale": {"empirical_se": 100}}
    text = (tables_of(tmp_path, published="p.csv", tables={"t": layout}) / "t.md").read_text()
    assert "1.0 (912.5)" in text and ")\N{DOUBLE DAGGER}" in text
    assert "1 of the 2 printed cells here agree" in text


@pytest.mark.parametrize("slip", [{"digits": {"bais": 1}}, {"columns": {"measure": "mean (bais)"}}])
def test_a_misspelt_measure_is_refused_wherever_it_stands(tmp_path, slip):
    with pytest.raises(InputError, match="Did you mean 'bias'"):
        tables_of(tmp_path, tables={"t": LAYOUT | slip})
