"""Following a design's subjects from one event to the next, and examining them at intervals."""

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.process import EventProcess
from jmsim.designs.cohort import Cohort
from jmsim.designs.joint_tables import EarlierEvents, Subjects
from jmsim.errors import InputError

MOST_EVENTS = 2000
_MOST_AT_ONCE = 30  # A subject with so many of the least gaps is having events ever faster.
_LEAST_GAP = 1e-8  # Of the follow-up. A fit would take closer events to come at one time.


def with_events(
    subjects: Subjects, cohort: Cohort, process: EventProcess, rng: np.random.Generator
) -> Subjects:
    """They enter in the first state, and their `exit` is as yet the time of censoring.

    Each round draws every subject's next event, as the first of a time for each possible cause.
    """
    n = len(subjects.entry)
    now = subjects.entry.copy()
    state = np.zeros(n, np.int64)
    origins = {cause: np.zeros(n) for cause in process.transitions}
    counts = {cause: np.zeros(n) for cause in process.recurrent}
    exit = subjects.exit.copy()
    last_status = np.zeros(n, np.int64)
    rounds: list[EarlierEvents] = []
    at_once = np.zeros(n, np.int64)
    followed = np.arange(n)
    while len(followed):
        if len(rounds) > MOST_EVENTS or at_once.max() > _MOST_AT_ONCE:
            raise InputError(
                f"A simulated subject would have over {MOST_EVENTS:,} events. Lower the rate or "
                "the frailty's sd. If each event raises the hazard of the next, they can come ever "
                "faster, so limit the count, as in pmin(previous, 5)."
            )
        latent = np.full((1 + len(cohort.hazards), n), np.inf)
        latent[0] = exit
        by_name = {name: counts[cause] for cause, name in process.count_names.items()}
        for hazard in cohort.hazards:
            at_risk = followed[process.at_risk(hazard.cause, state[followed])]
            latent[hazard.status, at_risk] = cohort.take(at_risk, by_name).event_times(
                hazard,
                reached=rng.standard_exponential(len(at_risk)),
                start=now[at_risk],
                origin=origins[hazard.cause][at_risk],
            )
        soonest = now + _LEAST_GAP * cohort.end
        at_once += latent[1:].min(axis=0) < soonest
        latent[1:] = np.maximum(latent[1:], soonest)
        status = latent[:, followed].argmin(axis=0)
        now[followed] = latent[status, followed]

        ends = (status == 0) | process.is_terminal[status]
        exit[followed[ends]] = now[followed[ends]]
        last_status[followed[ends]] = status[ends]
        followed, status = followed[~ends], status[~ends]
        rounds.append(EarlierEvents(followed, now[followed], status))
        target = process.targets[status]
        state[followed] = np.where(target >= 0, target, state[followed])
        for cause, origin in origins.items():
            restarted = followed[process.resetting(cause)[status]]
            origin[restarted] = now[restarted]
        for cause, count in counts.items():
            count[followed] += status == process.code(cause)
    earlier = EarlierEvents(*map(np.concatenate, zip(*rounds, strict=True)))
    in_order = earlier.take(np.argsort(earlier.subject, kind="stable"))
    return subjects._replace(exit=exit, status=last_status, earlier=in_order)


def as_examined(
    subjects: Subjects, process: EventProcess | None, cause: int, times: Floats, is_held: Flags
) -> Subjects:
    """With that cause's event known only from examinations, which are (subjects, any)."""
    onset = np.where(subjects.status == cause, subjects.exit, np.inf)
    is_onset = subjects.earlier.status == cause
    onset[subjects.earlier.subject[is_onset]] = subjects.earlier.time[is_onset]
    # An event that ends the follow-up does so only once it is found.
    until = subjects.exit if process else subjects.censored
    is_held = is_held & (times <= until[:, None])
    is_found = times >= onset[:, None]
    left = np.maximum(np.where(is_held & ~is_found, times, 0.0).max(axis=1), subjects.entry)
    right = np.where(is_held & is_found, times, np.inf).min(axis=1)
    is_seen = np.isfinite(right)
    examined = subjects._replace(interval=(left, np.where(is_seen, right, np.nan)))
    if not process:
        return examined._replace(exit=np.where(is_seen, right, left), status=1 * is_seen)
    return examined._replace(
        status=codes_as_seen(process)[subjects.status], earlier=subjects.earlier.take(~is_onset)
    )


def codes_as_seen(process: EventProcess) -> Ints:
    """By status. Whether someone who dies was ill is unknown, so both deaths have one code."""
    targets = process.targets.tolist()
    codes = np.arange(len(targets))
    return np.where(process.is_terminal, list(map(targets.index, targets)), codes)
