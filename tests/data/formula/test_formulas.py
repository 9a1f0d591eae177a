"""Formulas as an R user types them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmsim import InputError
from jmsim.data.formula.design_matrix import Coding
from jmsim.data.formula.expressions import parse_expression
from jmsim.data.formula.formulas import parse_marker, parse_one_sided, parse_survival

T = np.array([0.5, 1, 2, 3, 4, 6, 7, 9])
COLUMNS = {
    "t": T,
    "k": np.array([0.0, 1, 2] * 3)[:8],
    "my col": T + 1,
    "alk.phos": T * 2,
    "g": np.array(list("abcabcab"), object),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(0.1 * t)^-4", (0.1 * T) ** -4),
        ("I(t^2)", T**2),
        ("-t^2", -(T**2)),
        ("2^-1 * log(t, 2)", np.log2(T) / 2),
        ("k == 1 | k == 2", COLUMNS["k"] > 0),
        ("t > 1 & !k %in% c(0, 1)", (T > 1) & (COLUMNS["k"] == 2)),
        ("(t > 1) + (t > 2)", (T > 1) * 1 + (T > 2)),
        ("g != 'a'", COLUMNS["g"] != "a"),
        ("`my col` + my col + alk.phos", 4 * T + 2),
        ("ifelse(t < 2, 0, t - mean(t))", np.where(T < 2, 0, T - T.mean())),
    ],
)
def test_expressions(text, expected):
    assert_allclose(parse_expression(text).evaluate(COLUMNS), expected)


def design(formula):
    coding = Coding(parse_one_sided(formula)[0])
    return coding.matrix(COLUMNS, 8), coding.names


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("~ t | id", ["Intercept", "t"]),
        ("~ (0 + t | id)", ["t"]),
        ("~ t * k - 1", ["t", "k", "t:k"]),
        ("~ (t + k)^2", ["Intercept", "t", "k", "t:k"]),
        ("~ I(t^2) + `my col`", ["Intercept", "I(t^2)", "my col"]),
        ("~ g * t", ["Intercept", "g[b]", "g[c]", "t", "g[b]:t", "g[c]:t"]),
        ("~ 0 + factor(k)", ["factor(k)[0]", "factor(k)[1]", "factor(k)[2]"]),
        (
            "~ relevel(g, ref = 'c')",
            ["Intercept", "relevel(g, ref = 'c')[a]", "relevel(g, ref = 'c')[b]"],
        ),
    ],
)
def test_terms(formula, names):
    assert design(formula)[1] == names


def test_surv_takes_a_coding_and_named_arguments():
    formula = parse_survival("Surv(event = status == 2, time = days / 365.25) ~ 0 + age")
    assert (formula.time.text, formula.status.text, formula.terms.terms) == (
        "days / 365.25",
        "status == 2",
        ((), (0,)),
    )


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_marker, "y ~ time + time^2", r"write I\(time\^2\)"),
        (parse_marker, "y ~ time + (1 | id)", "random ones in `random`"),
        (parse_marker, "lg(y) ~ time", "Did you mean 'log'"),
        (parse_marker, "y ~ log(time", "brackets"),
        (parse_marker, "y ~ time +", "not a valid list of terms"),
        (parse_marker, "y ~ __import__('os')", "no function"),
        (parse_marker, "y = time", "marker ~ terms"),
        (parse_survival, "Surv(t, status = 2) ~ 1", "Compare with =="),
        (parse_marker, "y ~ bs(t, d = 4)", "'d' may mean df or degree"),
        (parse_marker, "y ~ ns(t, nots = 4)", "no argument 'nots'"),
        (parse_marker, "y ~ cut(t)", "needs the argument 'breaks'"),
        (parse_marker, "y ~ C(g, contr.sum)", "only treatment contrasts"),
        (parse_marker, "y ~ t:10", "10 is no term"),
        (parse_marker, "y ~ t > 2", r"write I\(t > 2\)"),
        (parse_marker, "y ~ y + t", "on both sides"),
        (parse_one_sided, "~ 1 | centre/id", "nested or crossed"),
        (parse_one_sided, "~ (1 | centre) + (t | id)", "nested or crossed"),
        (parse_one_sided, "~ (1 | id) + (0 + t | id)", "uncorrelated"),
        (parse_survival, "Surv(a, b, type = 'mstate') ~ 1", "a formula for each transition"),
        (parse_survival, "Surv(a, b, c, type = 'interval2') ~ 1", r"Surv\(left, right, type"),
        (parse_survival, "visits(a, b, c) ~ 1", r"visits\(start, time\)"),
        (parse_survival, "t ~ x", r"Surv\(time, status\)"),
    ],
)
def test_mistakes_are_explained(parse, text, message):
    with pytest.raises(InputError, match=message):
        parse(text)
