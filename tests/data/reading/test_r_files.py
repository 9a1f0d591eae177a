"""Files that R itself writes."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from jmsim import InputError, read_table
from jmsim.data.table import Table
from tests import support

SCRIPT = r"""
plain <- data.frame(id = rep(1:40, each = 2), y = 1:80 / 4)
d <- plain
d$day <- as.Date("2011-03-01") + 1:80
d$compact <- structure(1:80, class = "Date")
d$moment <- as.POSIXct("2011-03-01", tz = "UTC") + 1:80
d$lag <- d$day - as.Date("2011-03-01")
d$scaled <- scale(d$y)
d$outcome <- survival::Surv(d$y, d$id > 1)
d$arm <- addNA(factor(c("b", NA, "a", "a"), levels = c("b", "a")))
d$stage <- ordered(c("II", NA, "I", "I"))
d$flag <- c(TRUE, NA, FALSE, TRUE)
d$count <- c(1L, NA, 3L, 4L)
d$word <- iconv(c("caf\u00e9", NA, "tea", "tea"), "UTF-8", "latin1")
d$spss <- structure(rep(c(1, -99, 998, 4), 20), na_values = -99, na_range = c(900, 999),
                    class = c("haven_labelled_spss", "haven_labelled", "double"))
bits <- readBin(writeBin(rep(c(7L, 0L, 0L, NA), 40), raw(), endian = "little"), "double", 80,
                endian = "little")
d[["big"]] <- structure(bits, class = "integer64")
d$nested <- I(as.list(1:80))
attr(d, "formula") <- y ~ 1 | id
attr(d, "FUN") <- compiler::cmpfun(function(x) max(x))
saveRDS(d, "all.rds")
helper <- function(x) x + 1
save(helper, d, file = "all.RData")
save(d, plain, file = "two.RData")
write.table(cbind(plain, note = NA), "quoted.txt", sep = "\t", na = "")
write.table(cbind(plain, note = NA), "bare.txt", sep = "\t", na = "", quote = FALSE)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    support.needs_program("Rscript")
    folder = tmp_path_factory.mktemp("r")
    (folder / "write.R").write_text(SCRIPT)
    subprocess.run(["Rscript", "write.R"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("name", ["all.rds", "all.RData"])
def test_each_class_of_column(folder, name):
    frame = read_table(folder / name)
    table = Table(frame[:4], name)
    numbers = {
        "id": [1, 1, 2, 2],
        "lag": [1, 2, 3, 4],
        "outcome.status": [0, 0, 1, 1],
        "flag": [1, np.nan, 0, 1],
        "count": [1, np.nan, 3, 4],
        "spss": [1, np.nan, np.nan, 4],
        "big": [7, np.nan, 7, np.nan],
    }
    for column, expected in numbers.items():
        np.testing.assert_array_equal(table.column(column), expected, column)
    assert frame["scaled"].std() == pytest.approx(1)
    assert table.column("word").tolist() == ["café", None, "tea", "tea"]
    assert table.column("arm").categories.tolist() == ["b", "a", "<NA>"]
    assert table.column("stage").codes.tolist() == [1, -1, 0, 0]
    assert frame["day"][0] == pd.Timestamp("2011-03-02")
    for column in ("day", "compact", "moment"):
        with pytest.raises(InputError, match="holds dates"):
            table.column(column)
    with pytest.raises(InputError, match="holds lists"):
        table.column("nested")


def test_two_frames_need_a_choice(folder):
    with pytest.raises(InputError, match=r"2 data frames \(d, plain\)"):
        read_table(folder / "two.RData")


def test_row_names_with_an_empty_last_column_never_shift_the_columns(folder):
    assert read_table(folder / "quoted.txt")[["id", "y"]].iloc[2].tolist() == [2, 0.75]
    with pytest.raises(InputError, match="either its first is a row name"):
        read_table(folder / "bare.txt")


def test_a_frame_is_chosen_by_name_even_from_a_list(tmp_path):
    import rdata

    frames = {"visits": pd.DataFrame({"y": [1.0, 2.0]}), "people": pd.DataFrame({"x": [3.0]})}
    rdata.write_rda(tmp_path / "both.RData", frames)
    rdata.write_rda(tmp_path / "listed.RData", {"trial": frames})
    rdata.write_rds(tmp_path / "listed.rds", frames)
    for name in ("both.RData", "listed.RData", "listed.rds"):
        assert list(read_table(tmp_path / name, sheet="people")) == ["x"]
        with pytest.raises(InputError, match=r"2 data frames \(.*people\)\. Name one"):
            read_table(tmp_path / name)
