"""The method of `Results` that draws the data to which it was fitted."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jmsim.data.columns import distinct_labels
from jmsim.data.ids import match_ids
from jmsim.errors import InputError, counted, examples, notices, suggestion
from jmsim.fitting.model import Model
from jmsim.plots import of_profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 10  # Colours repeat after so many.


class ProfileMethods:
    model: Model

    def plot_profiles(
        self, by: str | None = None, *, by_outcome: bool = False, from_event: bool = False
    ) -> "Sequence[Axes]":
        """Draw each subject's measurements against time, with a smooth mean.

        Each marker has a row of panels, on the scale of its formula. A panel shows at most 500
        subjects, and its mean is a natural spline through the measurements of all of them.

        Parameters
        ----------
        by : str, optional
            A column that puts each subject in one of up to ten groups, such as the arm. It need
            not be in the model. Each group has its own colour and mean.
        by_outcome : bool, default False
            Whether to draw separate panels for censored subjects and for each cause.
        from_event : bool, default False
            Whether time is counted back from the event or censoring. It implies `by_outcome`.

        Returns
        -------
        list of matplotlib Axes
            Row by row.

        Examples
        --------
        >>> [ax.get_title() for ax in fit.plot_profiles(by="trt", from_event=True)]
        ['Censored (172 subjects)', 'Event (140 subjects)']
        """
        data = self.model.data
        if not data.markers:
            raise InputError("This model has no markers, so there are no profiles to draw.")
        columns = None
        if by_outcome or from_event:
            if not data.survival:
                raise InputError("by_outcome and from_event need a model with a survival part.")
            structure = self.model.structure
            causes = [] if structure.is_mixture else list(filter(None, structure.hazards))
            columns = of_profiles.outcome_subsets(data, causes)
        colours = None if by is None else _groups(self.model, by)
        return of_profiles.profiles(data, columns, colours, from_exit=from_event)


def _groups(model: Model, name: str) -> of_profiles.Subsets:
    """From the first table that has the column."""
    if not isinstance(name, str):
        raise InputError(f"by should be the name of one column, not a {type(name).__name__}.")
    tables = list(filter(None, [model.subject_table, *model.visit_tables]))
    table = next((table for table in tables if table.find(name)), None)
    if table is None:
        known = dict.fromkeys(column for table in tables for column in table.names)
        raise InputError(f"The data have no column '{name}'. {suggestion(name, known)}")
    ids = model.data.ids
    subject = match_ids(table.ids(model.spec.id), ids, notice=False)
    codes, labels = distinct_labels(table.column(name, as_labels=True))
    is_known = (subject >= 0) & (codes >= 0)
    subject = subject[is_known]
    codes = codes[is_known]
    group = np.full(len(ids), -1)
    group[subject] = codes
    if len(changing := subject[group[subject] != codes]):
        raise InputError(
            f"by needs one value for each subject, but '{name}' changes within the ids "
            f"{examples(ids[changing])}."
        )
    used = np.unique(codes)
    if not 0 < len(used) <= _MOST_GROUPS:
        raise InputError(
            f"by takes 1 to {_MOST_GROUPS} groups, but '{name}' has {len(used)} values. Add a "
            "column of groups to the data."
        )
    if lacking := int((group < 0).sum()):
        notices.warning("The plot leaves out %s without '%s'.", counted(lacking, "subject"), name)
    return {f"{name} = {labels[code]}": group == code for code in used}
