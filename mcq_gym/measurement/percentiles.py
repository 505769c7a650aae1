"""Percentiles of the wait, with intervals, from histograms."""

import math

import numpy as np

from mcq_gym.measurement.findings import Percentile
from mcq_gym.measurement.intervals import ratio_and_half_width
from mcq_gym.numeric import Floats


def wait_percentile(
    percent: float, counts: Floats, arrivals: Floats, edges: Floats, longest: float = math.inf
) -> Percentile:
    """From independent histograms `counts` [group, bin], and each group's number of arrivals.

    The pooled distribution function F is linear within a bin, and the percentile is F⁻¹(p). For
    Woodruff's interval, the groups give the half-width h of the share who wait no longer than
    that, and the ends are F⁻¹(p ± h). The further of the two is reported.

    Arrivals beyond those in the histograms are still waiting. They count as the longest waits,
    and a percentile that falls among them is NaN. The bins end at `longest`, the longest possible.
    """
    edges = np.minimum(edges, longest)
    finished = counts.sum(axis=1)
    customers = arrivals if arrivals.sum() > finished.sum() else finished
    if not customers.sum() > 0:
        return Percentile(percent, math.nan, math.nan)
    reached = np.concatenate([[0], counts.sum(axis=0).cumsum()]) / customers.sum()

    def located(share: float) -> tuple[int, float]:
        """The bin in which F reaches `share`, and how far into it."""
        place = max(int(np.searchsorted(reached, share)), 1) - 1
        if place == counts.shape[1] or math.isinf(edges[place + 1]):
            return place, math.nan
        width = reached[place + 1] - reached[place]
        return place, float((share - reached[place]) / width) if place else 1.0

    def wait_at(share: float) -> float:
        place, part = located(share)
        return part if math.isnan(part) else float(np.interp(part, (0, 1), edges[place:][:2]))

    share = percent / 100
    place, part = located(share)
    if math.isnan(part):
        return Percentile(percent, math.nan, math.nan)
    within = counts[:, :place].sum(axis=1) + part * counts[:, place]
    spread = ratio_and_half_width(within, customers)[1]
    low, wait, high = (wait_at(share + step) for step in (-spread, 0, spread))
    return Percentile(percent, wait, math.inf if math.isnan(high) else max(high - wait, wait - low))
