"""The keys `recurrent`, `transitions` and `clock`, which a model and a design share."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

from pydantic import Field

from jmsim.data.documents import Spec, problem
from jmsim.data.process import EventProcess, Transition
from jmsim.errors import suggestion

TimeScale = Literal["calendar", "gap"]
ClockName = Literal["forward", "reset"]


class WithProcess(Spec):
    recurrent: TimeScale | dict[str, TimeScale] | None = None
    """The causes that can recur. A baseline reads the time since 0 (`calendar`) or since the last
    such event (`gap`). With several causes, name them, as in {flare: gap}."""
    transitions: dict[str, str] = Field(default_factory=dict)
    """By cause, its two states, as in {illness: healthy -> ill}."""
    clock: ClockName | dict[str, ClockName] = "forward"
    """Whether a transition's baseline reads the time since 0, or since its state was entered."""

    @property
    def cause_names(self) -> list[str]:
        """Internal: in the order of their status codes. A single hazard has the empty name."""
        raise NotImplementedError

    @cached_property
    def process(self) -> EventProcess | None:
        """Internal: None where every event ends the follow-up."""
        causes = self.cause_names
        recurrent = self._by_cause("recurrent", causes)
        if self.clock != "forward" and not self.transitions:
            advice = " For recurrent events, write recurrent: gap." * bool(recurrent)
            raise problem(f"this is for `transitions`.{advice}", "clock")
        if self.transitions:
            return self._with_states(causes, recurrent)
        if not recurrent:
            return None
        states = ("alive", *(cause for cause in causes if cause not in recurrent))
        transitions = {
            cause: Transition(None, None, resets=recurrent[cause] == "gap")
            if cause in recurrent
            else Transition(0, states.index(cause, 1))
            for cause in causes
        }
        return EventProcess(states, transitions)

    def _by_cause(self, key: str, causes: Sequence[str]) -> dict[str, str]:
        given = getattr(self, key) or {}
        if isinstance(given, str):
            if key == "recurrent" and len(causes) > 1:
                raise problem(f"say which causes recur, as in {{{causes[0]}: {given}}}.", key)
            return dict.fromkeys(causes, given)
        for cause in given:
            if cause not in causes:
                hint = suggestion(cause, causes) if any(causes) else "Give each hazard a name."
                raise problem(f"there is no such cause. {hint}", key, cause)
        return given

    def _with_states(self, causes: Sequence[str], recurrent: dict[str, str]) -> EventProcess:
        written = self._by_cause("transitions", causes)
        clocks = self._by_cause("clock", causes)
        pairs = {cause: _two_states(text, cause) for cause, text in written.items()}
        states = tuple(dict.fromkeys(state for pair in pairs.values() for state in pair))
        transitions = {}
        for cause in causes:
            if cause not in pairs and cause not in recurrent:
                example = f"{states[0]} -> {states[-1]}"
                raise problem(f"give the states of {cause}, as in {example}.", "transitions")
            source, target = map(states.index, pairs[cause]) if cause in pairs else (None, None)
            if (source == target) != (cause in recurrent):
                message = (
                    "a cause must be in `recurrent` if, and only if, it leaves the state "
                    "unchanged. For an event that recurs only in one state, list it in "
                    "`recurrent`, and here as ill -> ill."
                )
                raise problem(message, "transitions", cause)
            if cause in recurrent:
                if isinstance(self.clock, dict) and cause in clocks:
                    raise problem("`recurrent` gives this cause's time scale.", "clock", cause)
                transitions[cause] = Transition(source, None, resets=recurrent[cause] == "gap")
            else:
                transitions[cause] = Transition(source, target, resets=clocks.get(cause) == "reset")
        return EventProcess(states, transitions, names_states=True)


def _two_states(text: str, cause: str) -> list[str]:
    states = [state.strip() for state in text.replace("\u2192", "->").split("->")]
    if len(states) != 2 or not all(states):
        raise problem("write its two states, as in healthy -> ill.", "transitions", cause)
    return states


def check_interval_cause(process: EventProcess | None, cause: str, causes: Sequence[str]) -> str:
    """Why the likelihood would not be sound with this cause interval-censored, or else nothing."""
    if not process and len(causes) == 1:
        return ""
    if not (process and process.names_states):
        return (
            f"a subject may have had {cause or 'this event'} unobserved before another event, so "
            "the model must say what can follow it. Give `transitions`, as in an illness-death "
            "model."
        )
    source, target, _ = process.transitions[cause]
    if source != 0 or target is None or process.is_absorbing[target]:
        return (
            "an interval-censored transition must lead from the first state to a state that is "
            "not absorbing."
        )
    for other, own in process.transitions.items():
        is_terminal = process.is_terminal[process.code(other)] and own.source in (0, target)
        if other != cause and not (is_terminal or own.source is None):
            return (
                "with an interval-censored transition, every other transition must lead to an "
                f"absorbing state, from {process.states[0]} or {process.states[target]}. {other} "
                "does not."
            )
    return ""
