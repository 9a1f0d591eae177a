"""Counting verdicts, with the reservations that belong beside any such count."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jmsim.errors import counted


@dataclass(kw_only=True)
class Tally:
    agrees: int
    explained: int
    differs: int
    widened: int
    """Of those that agree, how many do so only because outliers inflate our Monte Carlo SE."""
    inferred: int
    """Of those that agree, how many rest on an inferred design."""
    explained_by_inference: int
    """Of those that are explained, how many rest on an inferred setting."""
    run_both_ways: int
    """The cells whose stated design is run beside the inferred one."""
    agree_as_inferred: int
    agree_as_stated: int

    @property
    def total(self) -> int:
        return self.agrees + self.explained + self.differs

    def about_inferred(self) -> str:
        sentences = (
            f"For {self.inferred:,} of the agreeing cells, we inferred the design from the "
            "published results."
        )
        if self.run_both_ways:
            sentences += (
                f" Of {counted(self.run_both_ways, 'cell')} run under both designs, "
                f"{self.agree_as_inferred:,} agree under the inferred design and "
                f"{self.agree_as_stated:,} under the design that the paper states."
            )
        return sentences

    def reservations(self) -> list[str]:
        sentences = []
        if self.inferred or self.run_both_ways:
            sentences.append(self.about_inferred())
        if self.explained_by_inference:
            sentences.append(
                f"For {self.explained_by_inference:,} of the explained cells, the explanation "
                "assumes a setting that we inferred."
            )
        if self.widened:
            sentences.append(
                f"For {self.widened:,} of the agreeing cells, agreement depends on outlying "
                "estimates that inflate our Monte Carlo SE."
            )
        return sentences


def tally(judged: Sequence[dict[str, Any]]) -> Tally:
    """Of rows of the comparison with print."""
    verdicts = Counter(row["verdict"] for row in judged)
    agreeing = [row for row in judged if row["verdict"] == "agrees"]
    both_ways = [row for row in judged if row["as_stated"]]
    return Tally(
        agrees=verdicts["agrees"],
        explained=verdicts["explained"],
        differs=verdicts["differs"],
        widened=sum(bool(row["widened"]) for row in agreeing),
        inferred=sum(bool(row["inferred"]) for row in agreeing),
        explained_by_inference=sum(bool(row["cause_is_inferred"]) for row in judged),
        run_both_ways=len(both_ways),
        agree_as_inferred=sum(row["verdict"] == "agrees" for row in both_ways),
        agree_as_stated=sum(row["as_stated"] == "agrees" for row in both_ways),
    )
