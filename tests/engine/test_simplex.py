import subprocess

import numpy as np
import pytest

import jmsim
from jmsim.engine.numerics.optimise import CONVERGED
from jmsim.engine.numerics.simplex import simplex_search
from tests.support import COPULA, needs_program, reference


def valley(x):
    """Rosenbrock's, upside down, and impossible beyond a wall that the search runs into."""
    depth = np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    return -depth if x[2] < 1.05 else np.nan


@pytest.mark.parametrize("most", [30, 200, 5000])
def test_it_stops_where_optim_of_r_does(most):
    needs_program("Rscript")
    script = f"""
        depth <- function(x) if (x[3] >= 1.05) NA else
          sum(100 * (x[-1] - x[-5]^2)^2 + (1 - x[-5])^2)
        found <- optim(c(-1.2, 0.3, 1, 0.7, 2), depth, control = list(maxit = {most}))
        cat(sprintf("%.12g", c(found$par, found$counts[1], found$convergence)))
    """
    said = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    *theirs, evaluations, status = map(float, said.stdout.split())
    ours = simplex_search(valley, np.array([-1.2, 0.3, 1, 0.7, 2]), most)
    np.testing.assert_allclose(ours.x, theirs, rtol=1e-6)
    assert (ours.steps, ours.status == CONVERGED) == (evaluations, status == 0)


@pytest.fixture(scope="module")
def model():
    data, subjects, _ = reference("copula/ar1-n200")
    return jmsim.CopulaModel(data, subjects, **COPULA)


def test_a_stopped_search_says_so_and_lies_between_its_start_and_the_maximum(model):
    exact = model.fit()
    start = (0.97 * exact.params).to_dict()
    logliks = []
    for most in (20, 500):
        with pytest.warns(jmsim.FitWarning, match="stopped short"):
            stopped = model.fit("none", algorithm="nelder-mead", start=start, max_iterations=most)
        assert not stopped.converged
        logliks.append(stopped.llf)
    assert logliks[0] < logliks[1] < exact.llf


def test_a_search_from_the_maximum_stays_there(model):
    exact = model.fit()
    again = model.fit(algorithm="nelder-mead", start=exact.params.to_dict())
    assert again.converged and again.llf == pytest.approx(exact.llf, abs=1e-6)
    np.testing.assert_allclose(again.bse, exact.bse, rtol=1e-3)


def test_an_impossible_start_is_refused(model):
    with pytest.raises(jmsim.InputError, match="likelihood is undefined"):
        model.fit(start={"copula:rho_ty": 0.99})
