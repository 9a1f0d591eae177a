"""From a study file to a Study. Everything that can be checked without fitting is checked here."""

from pathlib import Path

from pydantic import ValidationError

from jmsim.data.documents import Document, read_document
from jmsim.designs.base import Design
from jmsim.errors import InputError, nearest, notices, suggestion
from jmsim.prediction.levels import alpha_of
from jmsim.study.check_names import check_names
from jmsim.study.definition.estimands import functions_among
from jmsim.study.definition.faults import StudyFaults
from jmsim.study.definition.scenarios import ScenarioBuilder
from jmsim.study.definition.spec import ScenarioSpec, StudySpec
from jmsim.study.definition.study import Study
from jmsim.study.paths import PROJECT
from jmsim.study.verdicts.conditions import mentions_our_value
from jmsim.study.verdicts.judge import unbounded_warning
from jmsim.study.verdicts.published import Published, published_of

MOST_FITS = 20_000_000
MOST_VISITS = 20_000_000_000
_STUDIES = Path("config", "studies")


def known_studies() -> dict[str, Path]:
    """The files in config/studies by name: this folder's own, or else jmsim's."""
    folders = (PROJECT / _STUDIES, _STUDIES)
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.y*ml"))}


def find_study(name: str) -> Path:
    """A path, or the name of a known study."""
    if name.lower().endswith((".yaml", ".yml")):
        return Path(name)
    known = known_studies()
    if name not in known:
        raise InputError(f"There is no study '{name}' in {_STUDIES}. {suggestion(name, known)}")
    return known[name]


def load_study(
    path: Path, seed: int | None = None, replicates: int | None = None, *, optional: bool = True
) -> Study:
    """`seed` and `replicates` are in place of the file's. `optional` keeps such methods."""
    document = read_document(path)
    faults = StudyFaults()
    spec = _sound_part(document, faults)
    if seed is None:
        seed = spec.seed
    study = Study(name=path.stem, path=path, spec=spec, seed=seed, files=[path])
    if wanted := spec.sample_size:
        level = wanted.level if "level" in wanted.model_fields_set else alpha_of(spec.level)
        changes = {"replicates": replicates or wanted.replicates, "level": level}
        study.sample_size = wanted.model_copy(update=changes)
    with faults.noting():
        study.functions = functions_among(document, study.parameters, study.curves)
    builder = ScenarioBuilder(document, study, replicates, faults)
    for entry, scenario in spec.scenarios.items():
        with faults.noting():
            builder.add(entry, scenario or ScenarioSpec())
    published = None
    if not faults:  # Otherwise a table would be blamed for naming a scenario that is at fault.
        with faults.noting():
            _check_size(document, study)
        with faults.noting(), document.at("published"):
            published = published_of(study)
        check_names(document, study, published, faults)
    faults.stop_if_any()
    if published:
        study.files += published.files
        _warn_of_idle_discrepancies(published)
        if published.not_run:
            notices.warning("%s: %s", path, published.about_not_run())
    if not optional:
        study.skip_optional_methods()
        if not study.scenarios:
            message = "every method is optional. Run them with --config optional=true."
            raise document.error(["methods"], message)
    return study


def _sound_part(document: Document, faults: StudyFaults) -> StudySpec:
    """Without the keys that are at fault, so that the design and methods can still be checked."""
    with faults.noting():
        return document.parse(StudySpec.model_validate, document.content)
    sound = {}
    for key, value in document.content.items():
        meant = nearest(key, StudySpec.model_fields)
        name = meant if meant and meant not in document.content else key
        try:
            StudySpec.model_validate({name: value})
            sound[name] = value
        except ValidationError:
            if name in ("design", "methods", "scenarios"):
                faults.stop_if_any()
    return StudySpec.model_validate(sound)


def _warn_of_idle_discrepancies(published: Published) -> None:
    """Some can be seen to explain nothing before anything is run."""
    for name, discrepancy in published.spec.discrepancies.items():
        if not discrepancy.check or not mentions_our_value(discrepancy.check):
            notices.warning("%s: %s", published.files[0], unbounded_warning(name))


def _check_size(document: Document, study: Study) -> None:
    visits = sum(
        scenario.replicates * scenario.design.subjects * scenario.design.most_visits
        for scenario in study.scenarios.values()
        if isinstance(scenario.design, Design)
    )
    with document.at("replicates"):
        _check_limit("fits", study.n_fits, MOST_FITS)
        _check_limit("simulated visits", visits, MOST_VISITS)


def _check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"the study needs {count:,} {what}; the limit is {limit:,}.")
