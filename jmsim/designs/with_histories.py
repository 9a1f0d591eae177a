"""The keys of a joint design for whole event histories: recurrences, states and examinations."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.documents import Checks, Place, problem
from jmsim.designs.event_sequences import as_examined, codes_as_seen
from jmsim.designs.frailty import Frailty, draw_frailty
from jmsim.designs.joint_tables import Subjects
from jmsim.designs.mixed import MixedDesign
from jmsim.designs.visits import (
    DrawnVisits,
    Examinations,
    VisitsAtEvents,
    times_in_words,
    visits_at,
)
from jmsim.errors import suggestion
from jmsim.specs.processes import WithProcess, check_interval_cause
from jmsim.structure.effects import FRAILTY_NAME, Effects
from jmsim.structure.hazards import FrailtyTerm, frailty_term
from jmsim.structure.markers import MarkerModel, effects_of


class HistoryDesign(MixedDesign, WithProcess):
    frailty: Frailty | None = None
    examinations: Examinations | None = None
    """The times since entry at which one cause's event can be found, by its name if there are
    several. Datasets then have `left` and `right`. `jitter` and `missed` apply to them too."""

    @property
    def _enters_late(self) -> bool:
        return getattr(self, "entry", None) is not None

    @property
    def examined(self) -> tuple[str, list[float]] | None:
        """Internal: the interval-censored cause, and when it is looked for."""
        if isinstance(self.examinations, dict):
            return next(iter(self.examinations.items()))
        return (self.cause_names[0], self.examinations) if self.examinations else None

    @property
    def count_names(self) -> list[str]:
        """Internal: the covariates that count earlier events, which a hazard may have."""
        return list(self.process.count_names.values()) if self.process else []

    @property
    def has_several_rows(self) -> bool:
        """Internal: whether follow-up may go on after an event that the data show."""
        process = self.process
        return bool(process and (process.recurrent or not self.examinations))

    def _check_histories(self, checks: Checks) -> None:
        for name in self.count_names:
            if name in self.column_names:
                message = f"'{name}' counts a subject's earlier events, so rename this."
                checks.add(
                    problem(message, "markers" if name in self.markers else "covariates", name)
                )
        checks.run(self._check_frailty)
        checks.run(self._check_examinations)
        checks.run(self._check_visits_at_events)
        checks.run(self._check_clocks_at_entry)

    def _check_frailty(self) -> None:
        if not self.frailty:
            return
        if FRAILTY_NAME in self.markers:
            raise problem("that is the name of the frailty, so rename it.", "markers", FRAILTY_NAME)
        self.frailty.loadings_of(self.cause_names)
        if self.frailty.correlation and (self.random_effects.df or self.random_effects.shape):
            raise problem("this needs normal random effects.", "frailty", "correlation")
        if len(self.random_effects.matrix) == len(self._effects):
            self.frailty.covariance_with(self._effects, self.random_effects.matrix)

    def _check_examinations(self) -> None:
        if not self.examined:
            return
        cause, times = self.examined
        causes = self.cause_names
        place: Place = ("examinations",)
        if isinstance(self.examinations, list) and len(causes) > 1:
            raise problem(f"say which cause they find, as in {{{causes[0]}: [1, 2, 3]}}.", *place)
        if cause not in causes:
            hint = suggestion(cause, causes) if any(causes) else "For one hazard, list the times."
            raise problem(f"there is no such cause. {hint}", *place, cause)
        if times != sorted(set(times)) or not times[-1]:
            raise problem("the times must increase, and go past 0.", *place)
        if fault := check_interval_cause(self.process, cause, causes):
            raise problem(fault, *place)
        if not self.process and (self._enters_late or self.switches):
            message = (
                "Surv(left, right) has no start time, so examinations cannot be combined with "
                "delayed entry or a switch."
            )
            raise problem(message, *place)

    def _check_visits_at_events(self) -> None:
        if not isinstance(self.visits, VisitsAtEvents):
            return
        recurrent = [cause or "event" for cause in (self.process.recurrent if self.process else [])]
        if self.visits.at not in recurrent:
            hint = suggestion(self.visits.at, recurrent) if recurrent else ""
            raise problem(f"this needs a cause that is in `recurrent`. {hint}", "visits", "at")

    def _check_clocks_at_entry(self) -> None:
        if not (self._enters_late and (process := self.process)):
            return
        for cause, own in process.transitions.items():
            if process.restarts(cause) and not own.source:
                message = (
                    f"the clock{f' of {cause}' if cause else ''} counts from the last event, and a "
                    "delayed entry hides that event. Use calendar time, or a forward clock."
                )
                raise problem(message, "entry")

    @property
    def _has_frailty(self) -> bool:
        return bool(self.frailty and self.frailty.spread)

    def _effects_of(self, markers: list[MarkerModel]) -> Effects:
        names = effects_of(markers)
        if not (self.frailty and self._has_frailty):
            return Effects(names)
        is_apart = names and not self.frailty.correlation
        return Effects([*names, FRAILTY_NAME], [names, [FRAILTY_NAME]] if is_apart else ())

    @property
    def _covariance(self) -> Floats:
        if not (self.frailty and self._has_frailty):
            return super()._covariance
        return self.frailty.covariance_with(self._effects, super()._covariance)

    def draw_effects(self, rng: np.random.Generator, n: int) -> Floats:
        """Internal: a row of random effects for each subject, with any frailty last."""
        b = super().draw_effects(rng, n) if self.markers else np.empty((n, 0))
        if not self._has_frailty:
            return b
        return np.column_stack([b, draw_frailty(rng, b, self._covariance)])

    def _frailty_terms(self, markers: list[MarkerModel]) -> dict[str, tuple[FrailtyTerm, float]]:
        """By cause, with its loading. As in a fit, a recurrent cause gives the scale if it can."""
        if not (self.frailty and self._has_frailty):
            return {}
        loadings = self.frailty.loadings_of(self.cause_names)
        recurrent = self.process.recurrent if self.process else []
        first = next(cause for cause in [*recurrent, *loadings] if loadings.get(cause) == 1)
        effects = self._effects_of(markers)
        return {
            cause: (frailty_term(cause, effects, is_fixed=cause == first), loading)
            for cause, loading in loadings.items()
        }

    def _as_seen(self, rng: np.random.Generator, subjects: Subjects) -> Subjects:
        if not self.examined:
            return subjects
        cause, schedule = self.examined
        shape = (len(subjects.entry), len(schedule))
        since_entry = np.clip(rng.normal(schedule, self.jitter, shape), 0, schedule[-1])
        return as_examined(
            subjects,
            self.process,
            cause=1 + self.cause_names.index(cause),
            times=subjects.entry[:, None] + since_entry,
            is_held=rng.random(shape) >= self.missed,
        )

    def _visits_of(self, rng: np.random.Generator, subjects: Subjects) -> DrawnVisits:
        if not isinstance(self.visits, VisitsAtEvents):
            return super()._visits_of(rng, subjects)
        code = 1 + [cause or "event" for cause in self.cause_names].index(self.visits.at)
        subject, time, _ = subjects.earlier.take(subjects.earlier.status == code)
        return visits_at(subjects.entry, subject, time)

    def _history_sentences(self) -> list[str]:
        sentences = []
        if self.frailty and self._has_frailty:
            sentence = f"The frailty is normal with SD {self.frailty.spread:g}"
            for name, value in self.frailty.correlation.items():
                sentence += f", and has the correlation {value:g} with {name}"
            sentences.append(f"{sentence}.")
        if process := self.process:
            if process.names_states:
                causes = [f"{k} ({process.in_words(k)})" for k in process.transitions]
                first = process.states[0]
                sentences.append(
                    f"Subjects start in the state {first}. The causes are {', '.join(causes)}."
                )
            else:
                names = " and ".join(filter(None, process.recurrent))
                sentences.append(f"The events{f' of {names}' if names else ''} are recurrent.")
        if self.examined:
            sentences.append(self._examinations_in_words(*self.examined))
        return sentences

    def _examinations_in_words(self, cause: str, times: list[float]) -> str:
        words = (
            f"The examinations that detect {cause or 'the event'} are at {times_in_words(times)}"
        )
        if self.jitter:
            words += f", each moved by normal noise with SD {self.jitter:g}"
        if self.missed:
            words += f", and each is missed with probability {self.missed:g}"
        codes = codes_as_seen(self.process)[1:].tolist() if self.process else []
        for code, (name, seen) in enumerate(zip(self.cause_names, codes, strict=False), start=1):
            if seen != code:
                other = self.cause_names[seen - 1]
                words += f". In the data, {name} and {other} both have the status {seen}"
        return f"{words}."
