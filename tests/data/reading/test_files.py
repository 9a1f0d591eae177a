"""Files as people save them read as the clean file does, or say why they cannot."""

import gzip
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jmsim import InputError, read_table
from jmsim.data.table import Table
from jmsim.fitting.model import as_table
from tests import support

CLEAN = "id,time,größe,arm\n007,0,1.25,új\n007,1.5,,új\n010,0,-1200.5,old\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "010"],
        "time": [0, 1.5, 0],
        "größe": [1.25, np.nan, -1200.5],
        "arm": ["új", "új", "old"],
    }
)
SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands": CLEAN.replace("-1200.5", '"-1,200.5"'),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Trial export, 2024\n\n" + CLEAN,
    "padded title": "Trial export,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n010", "\n\n,,,\n010") + ",,,\n\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "row names": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.split())),
    "header twice": CLEAN.replace("\n010", f"\n{CLEAN.split()[0]}\n010"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", ".", "n/a", "NULL", "#N/A", "None")
    },
    "gzip": gzip.compress(CLEAN.encode()),
}


def saved(folder, content):
    (folder / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "table.csv"


@pytest.mark.parametrize("how", SAVED)
def test_text_files(tmp_path, how):
    pd.testing.assert_frame_equal(read_table(saved(tmp_path, SAVED[how])), EXPECTED)


@pytest.mark.parametrize("odd", ["é".encode("cp1252"), "e\N{COMBINING ACUTE ACCENT}".encode()])
def test_a_label_stored_in_two_ways_is_one_label(tmp_path, odd):
    content = "id,arm\n1,traité\n2,traité\n3,contrôle\n4,traité\n5,trait".encode() + odd
    arm = Table(read_table(saved(tmp_path, content)), "").column("arm")
    assert arm.tolist() == ["traité", "traité", "contrôle", "traité", "traité"]


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "rds", "xpt", "sav"])
def test_other_formats(tmp_path, suffix):
    import pyreadstat
    import rdata

    frame, path = (
        EXPECTED.set_axis(["id", "time", "size", "arm"], axis=1).assign(arm="old"),
        tmp_path / f"table.{suffix}",
    )
    {
        "xlsx": lambda: frame.to_excel(path, index=False, startrow=2),
        "parquet": lambda: frame.to_parquet(path),
        "dta": lambda: frame.to_stata(path, write_index=False),
        "rds": lambda: rdata.write_rds(path, frame.astype({"id": object, "arm": object})),
        "xpt": lambda: pyreadstat.write_xport(frame, str(path)),
        "sav": lambda: pyreadstat.write_sav(frame, str(path)),
    }[suffix]()
    pd.testing.assert_frame_equal(read_table(path), frame, check_dtype=False)


def test_guesses_are_said(tmp_path, caplog):
    read_table(saved(tmp_path, ("Title\n" + SAVED["decimal commas"]).encode("cp1252")))
    for guess in ("cp1252", "semicolons", "above the header", "decimal commas"):
        assert guess in caplog.text


def test_an_ambiguous_number_is_asked_about(tmp_path):
    path = saved(tmp_path, "id;y\n1;1,234\n2;5,678\n")
    with pytest.raises(InputError, match=r"'y', 1,234 may have a decimal mark or a thousands"):
        read_table(path)
    assert [read_table(path, decimal=mark)["y"][0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,2\n1,2\n1,2,5\n", "line 4: there are 3 values"),
        (b"PK\x03\x04 broken", "cannot be read"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(tmp_path, content))


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        EXPECTED.to_excel(book, sheet_name="visits", index=False)
        EXPECTED[:2].to_excel(book, sheet_name="subjects", index=False)
    with pytest.raises(InputError, match=r"several sheets \(visits, subjects\)"):
        read_table(tmp_path / "book.xlsx")
    assert len(read_table(tmp_path / "book.xlsx", sheet="subjects")) == 2


def test_a_file_past_the_limit_is_refused_at_once(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(21 * 2**30)
    with pytest.raises(InputError, match="larger than the limit"):
        read_table(tmp_path / "huge.csv")


def test_a_fit_from_untidy_files_is_the_clean_fit(tmp_path, cli, bivariate):
    data, subjects, fit = bivariate
    data.rename(columns=str.upper).to_csv(
        tmp_path / "visits.txt", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    subjects.assign(event=subjects["event"] == 1).to_excel(tmp_path / "subjects.xlsx", index=False)
    model = support.write_yaml(
        tmp_path / "model.yaml",
        support.BIVARIATE | {"data": "elsewhere.csv", "survival_data": "subjects.xlsx"},
    )
    status, out, notices = cli("fit", model, "--data", tmp_path / "visits.txt")
    assert (status, out.strip()) == (0, str(fit.summary()))
    assert "'Y1' was taken for 'y1'" in notices


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "data: a.csv\nlongitudnal: y ~ t",
            "line 2: longitudnal: unknown key. Did you mean 'longitudinal'",
        ),
        ("model: copla", "line 1: model: 'copla' is not known. Did you mean 'copula'"),
        ("longitudinal: y ~ t\ndata: a.csv", "survival: this key is required"),
        (
            "longitudinal: y ~ t\nsurvival: Surv(t, e) ~ 1\nfit: {se: empiric}",
            "line 3: fit > se: 'empiric' is not known. Did you mean 'empirical'",
        ),
        (
            "longitudinal: [y ~ t, z ~ t]\nrandom: [~ 1]\nsurvival: Surv(t, e) ~ 1",
            "line 2: random: there are 1 formulas for 2 markers",
        ),
        (
            "longitudinal: y ~ t\nsurvival: Surv(t, e) ~ 1\ndata: a.csv",
            "a.csv: there is no such file",
        ),
        ("id: a\nid: b", "line 2: this is not valid YAML: the key 'id' appears twice"),
    ],
)
def test_wrong_model_files(tmp_path, cli, text, message):
    (tmp_path / "model.yaml").write_text(text)
    status, out, error = cli("fit", tmp_path / "model.yaml")
    assert (status, out) == (1, "")
    assert "model.yaml" in error
    assert message in error


def test_a_workbooks_numbers_among_labels_are_spelt_as_excel_shows_them(tmp_path):
    frame = pd.DataFrame({"id": [1.1, 1.2, 2.5], "dose": [0.5, 1.234, "placebo"], "y": 1.234})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    assert read_table(tmp_path / "book.xlsx").to_dict("list") == {
        "id": ["1.1", "1.2", "2.5"],
        "dose": ["0.5", "1.234", "placebo"],
        "y": [1.234] * 3,
    }


def test_na_beside_other_labels_gets_a_notice(tmp_path, caplog):
    path = saved(tmp_path, "id,region,y\n1,EU,1\n2,NA,NA\n3,AS,2\n")
    assert read_table(path)["region"].isna().tolist() == [False, True, False]
    assert "in 'region', 'NA' was read as missing" in caplog.text
    caplog.clear()
    table = as_table(path, "data", "id")
    table.column("y")
    assert not caplog.text  # A model speaks only of the columns that it uses.
    assert table.column("region").tolist() == ["EU", None, "AS"]
    assert "in 'region', 'NA' was read as missing (1 row)" in caplog.text


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%S"]
)
def test_dates_as_text_are_called_dates(tmp_path, form):
    days = pd.date_range("2011-03-01", periods=20).strftime(form)
    frame = pd.DataFrame({"id": 1, "time": range(20), "day": days, "y": range(20)})
    frame.to_csv(tmp_path / "t.csv", index=False)
    for keys in ({"time": "day", "longitudinal": "y ~ 1"}, {"longitudinal": "y ~ day"}):
        with pytest.raises(InputError, match="'day' holds dates"):
            support.comparator("mixed", tmp_path / "t.csv", None, **keys)


def test_an_arrow_table_is_taken_as_a_polars_frame_is():
    arm = pa.array(["low", "high", "low"]).dictionary_encode()
    table = as_table(pa.table({"arm": arm, "y": [1, None, 3]}), "data", "id")
    assert table.column("arm").categories.tolist() == ["high", "low"]
    np.testing.assert_array_equal(table.column("y"), [1, np.nan, 3])
    with pytest.raises(InputError, match=r"not numpy\.ndarray"):
        as_table(np.zeros((2, 2)), "data", "id")
