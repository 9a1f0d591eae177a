"""The methods of `Results` that show the baseline hazard."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jmsim import plots
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit.baseline_table import baseline_hazard

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BaselineMethods:
    model: Model
    raw_estimate: Estimate

    def baseline_hazard(
        self, centred: bool = False, *, times: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The baseline hazard: its jumps if it is unspecified, and otherwise its rate.

        Parameters
        ----------
        centred : bool, default False
            Give it for a typical subject, and not at zero: at the covariates' means, and with the
            whole trajectory, at the mean of its fixed part at the events.
        times : list of float, optional
            The default is the event times, or the end of each piece of a piecewise baseline.
        level : float, default 0.95
            Of the pointwise bands.

        Returns
        -------
        DataFrame
            With the columns time, hazard and cumulative_hazard; their bands hazard_low,
            hazard_high, cumulative_low and cumulative_high; and cause and stratum, if there are
            any. Single jumps have no band, and nor has the mixture model.

        Examples
        --------
        >>> table = fit.baseline_hazard(centred=True, times=[5, 10])
        >>> table[["time", "cumulative_hazard", "cumulative_low", "cumulative_high"]].round(2)
           time  cumulative_hazard  cumulative_low  cumulative_high
        0   5.0               0.18            0.12             0.26
        1  10.0               1.12            0.71             1.78
        """
        if not self.raw_estimate.baselines:
            raise InputError("This model reports no baseline hazard.")
        return baseline_hazard(self.model, self.raw_estimate, times, centred=centred, level=level)

    def plot_baseline_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        cumulative: bool | None = None,
        centred: bool = True,
        level: float = 0.95,
    ) -> "Axes":
        """Draw the baseline hazard of each cause and stratum, with its band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.
        cumulative : bool, optional
            Draw the cumulative hazard. That is the default for an unspecified baseline.
        centred : bool, default True
            For a typical subject, as in `baseline_hazard`.
        level : float, default 0.95
            Of the pointwise band.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> fit.plot_baseline_hazard().get_ylabel()
        'cumulative baseline hazard'
        """
        has_jumps = not all(baseline.kind.is_parametric for baseline in self.raw_estimate.baselines)
        if cumulative is False and has_jumps:
            raise InputError(
                "An unspecified baseline has only jumps. Draw it with cumulative=True."
            )
        follow_up = self.model.structure.follow_up
        times = np.linspace(follow_up.start, follow_up.end, 401)[1:]
        table = self.baseline_hazard(centred, times=times, level=level)
        return plots.baselines(table, ax, cumulative=cumulative or has_jumps)
