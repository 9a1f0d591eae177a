"""Variance components that a marker's visits cannot tell apart, and a frailty at an extreme."""

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.model_data import Marker, ModelData
from jmsim.errors import examples
from jmsim.fitting.estimate import Estimate
from jmsim.structure.effects import FRAILTY_NAME, Effects
from jmsim.structure.markers import MarkerModel
from jmsim.structure.parameters import Parameter

_ZERO = 1e-10  # An eigenvalue, as a share of the largest.
_LARGE_LOADING = 10.0
_UNBOUNDED_FRAILTY_SD = 8.0  # One SD multiplies the hazard by 3,000.


def check_variance_components(estimate: Estimate, data: ModelData) -> None:
    """A joint model has only a caution, since its events tell something of them too."""
    structure = estimate.structure
    for model, marker in zip(structure.markers, data.markers, strict=True):
        if not (involved := unidentified(model, marker, structure.effects)):
            continue
        names = examples(f"'{parameter.name}'" for parameter in involved)
        message = (
            f"The measurements of {model.name} do not identify {names} separately. That happens "
            "when no subject has more visits than random effects, or a random term is constant "
            "within subjects. Try fewer random effects."
        )
        if structure.hazards:
            estimate.notes.append(message)
        else:
            estimate.fail_with_root_cause(message)


def unidentified(model: MarkerModel, marker: Marker, effects: Effects) -> list[Parameter]:
    """Those that can move together and leave every subject's Z D Z' + sigma^2 I as it is."""
    counts = np.bincount(marker.subject)
    if _one_subject_suffices(marker, counts):
        return []
    z = marker.z.whitened()
    q = z.shape[1]
    products = np.zeros((len(counts), q, q))
    np.add.at(products, marker.subject, z[:, :, None] * z[:, None, :])

    # Inner products of the subjects' covariance matrices, for each entry of D and for sigma^2.
    gram = np.empty((q * q + 1, q * q + 1))
    gram[:-1, :-1] = np.einsum("iac,ibd->abcd", products, products).reshape(q * q, q * q)
    gram[-1, :-1] = gram[:-1, -1] = products.sum(axis=0).ravel()
    gram[-1, -1] = len(z)

    parameters, directions = _directions(model, marker, effects)
    basis, triangle = np.linalg.qr(directions / np.linalg.norm(directions, axis=0))
    sizes, axes = np.linalg.eigh(basis.T @ gram @ basis)
    moves = np.abs(np.linalg.solve(triangle, axes[:, sizes < _ZERO * sizes[-1]]))
    is_involved = (moves > 1e-4 * moves.max(axis=0, initial=0)).any(axis=1)
    return [parameters[j] for j in np.flatnonzero(is_involved)]


def _one_subject_suffices(marker: Marker, counts: Ints) -> bool:
    """One does, with more measurements than random effects and a Z of full rank."""
    subject = counts.argmax()
    first = counts[:subject].sum()
    z = marker.z.values[first : first + counts[subject]] @ marker.z.whitener
    return len(z) > z.shape[1] and np.linalg.det(z.T @ z / len(z)) > _ZERO


def _directions(
    model: MarkerModel, marker: Marker, effects: Effects
) -> tuple[list[Parameter], Floats]:
    """For each of the marker's variance components, how it moves the whitened D and sigma^2."""
    own = model.mean.effects
    root = marker.z.root
    parameters = []
    columns = []
    for parameter, a, b in zip(effects.parameters, *effects.entries, strict=True):
        if own.start <= a and b < own.stop:
            moved = np.outer(root[:, a - own.start], root[:, b - own.start])
            parameters.append(parameter)
            columns.append(np.append(moved + moved.T, 0.0))
    if model.family.link == "identity":  # Its error's variance, or the level of that.
        parameters.append([*model.fixed_effects[len(marker.fixed.names) :], *model.dispersion][0])
        columns.append(np.append(np.zeros(root.size), 1.0))
    return parameters, np.column_stack(columns)


def _largest_loading(estimate: Estimate) -> tuple[str, float, float]:
    """The cause in whose hazard the frailty varies most, with its loading and its SD there."""
    population = estimate.population
    terms = {k: own.frailty for k, own in estimate.structure.hazards.items() if own.frailty}
    sizes = {cause: abs(population.loading_of(term)) for cause, term in terms.items()}
    cause = max(sizes, key=sizes.__getitem__)
    return cause, sizes[cause], sizes[cause] * np.sqrt(population.covariance[-1, -1])


def note_large_loadings(estimate: Estimate) -> None:
    """They mean that the frailty all but vanishes from the hazard that gives it its scale."""
    largest, loading, sd = _largest_loading(estimate)
    if loading > _LARGE_LOADING:
        hazards = estimate.structure.hazards
        first = next(k for k, own in hazards.items() if own.frailty and own.frailty.is_fixed)
        estimate.notes.append(
            "The frailty's variance is near zero, the boundary of its range, in the hazard of "
            f"{first}. So its loading in {largest} is barely determined, although the frailty has "
            f"an SD of {sd:.2g} in the hazard of {largest}. Try frailty: [], or list {largest} "
            "first in `frailty`."
        )


def blame_an_unbounded_frailty(estimate: Estimate) -> None:
    """A coefficient may have grown too, but it is only a symptom.

    As a Weibull hazard's frailty, shape and coefficients grow together, the model of a terminal
    event tends to a lognormal one, which can fit better.
    """
    has_frailty = FRAILTY_NAME in estimate.structure.effects.names
    if estimate.converged or not has_frailty or not np.isfinite(estimate.values).all():
        return
    cause, _, sd = _largest_loading(estimate)
    if sd > _UNBOUNDED_FRAILTY_SD:
        hazard = f"the hazard of {cause}" if cause else "the hazard"
        estimate.fail_with_root_cause(
            f"The fit did not converge, and the frailty's SD had grown very large. It reached "
            f"{sd:.2g} in {hazard}. That can happen when recurrent events show little frailty, "
            "and the baseline is parametric. Give that hazard an unspecified baseline, or leave "
            "it out of `frailty`.",
            converged=False,
        )


def frailty_at_zero(estimate: Estimate) -> Flags:
    """Say what that means. Returns the parameters that the SEs must then treat as known."""
    structure = estimate.structure
    terms = {k: own.frailty for k, own in structure.hazards.items() if own.frailty}
    loadings = {cause: term.parameter for cause, term in terms.items() if not term.is_fixed}
    if acting := [cause for cause, own in loadings.items() if estimate.population.value_of(own)]:
        (first,) = terms.keys() - loadings.keys()
        estimate.fail_with_root_cause(
            f"The frailty's variance is zero in the hazard of {first}, whose loading is 1, but not "
            f"in that of {examples(acting)}. So the loading there has no finite estimate. Leave "
            f"{first} out of `frailty`, or list it later.",
            converged=False,
        )
    else:
        undefined = ""
        if loadings:
            undefined = (
                f" Its loading in {examples(loadings)} is then undefined: it is shown as 0, with "
                "no standard error."
            )
        estimate.notes.append(
            "The frailty's variance is estimated as zero, which is the boundary of its range."
            f"{undefined} The other estimates are those of the model with frailty: []."
        )
    effects = structure.effects
    entries = zip(effects.parameters, effects.entries[1], strict=True)
    held = {own for own, column in entries if effects.names[column] == FRAILTY_NAME}
    return np.array([own in held or own in loadings.values() for own in estimate.parameters])
