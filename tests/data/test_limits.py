"""Limits count what input expands to, and past one the refusal is quick and clear."""

import pytest

import jmsim
from jmsim.data.documents import read_document
from jmsim.data.formula.expressions import parse_expression
from jmsim.postfit.derived import parse_derived


def doubling(first, repeat, levels):
    lines = [f"a{k}: &a{k} {repeat.replace('*', f'*a{k - 1}')}" for k in range(1, levels)]
    return "\n".join([f"a0: &a0 {first}", *lines])


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (doubling("[x]", "[*, *, *, *]", 20), "aliases repeat more than"),
        (doubling("{x: 1}", "{<<: [*, *, *, *]}", 19), "aliases repeat more than"),
        (doubling("[x]", "[*]", 2000), "nested more than"),
        ("a: " + "[" * 2000 + "]" * 2000, "nested more than"),
        ("a: &a [*a]", "nested more than"),
    ],
    ids=["aliases", "merges", "chain", "depth", "itself"],
)
def test_yaml(tmp_path, text, limit):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(jmsim.InputError, match=rf"line \d+: .*{limit}"):
        read_document(tmp_path / "s.yaml")


def test_chains_of_derived_parameters():
    def chain(form, length):
        return {"d0": "survival:x"} | {f"d{k}": form.format(f"d{k - 1}") for k in range(1, length)}

    assert parse_derived("d21", chain("{} + 1", 22)).at([0.5]) == 21.5
    with pytest.raises(jmsim.InputError, match="beyond the limit of 20,000"):
        parse_derived("d39", chain("{0} + {0}", 40))
    with pytest.raises(jmsim.InputError, match="chain of over"):
        parse_derived("d1999", chain("{} + 1", 2000))


def test_long_sums():
    assert parse_expression("+".join(["x"] * 390)).evaluate({"x": 1.0}) == 390
    for count in (3000, 100_000):
        with pytest.raises(jmsim.InputError, match="in a row, which is the limit"):
            parse_expression("+".join(["x"] * count))


def test_draws(bivariate):
    with pytest.raises(jmsim.InputError, match="the limit is 100,000"):
        bivariate[2].predict_survival(subject=1, draws=10**9)
