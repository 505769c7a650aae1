"""Checking the rows of `observe="skills"` that a user hands to `predict`."""

import numpy as np
from numpy.typing import NDArray

from mcq_gym.errors import InputError
from mcq_gym.model.layout import Layout
from mcq_gym.model.skill_rows.columns import BOUND, COLUMNS
from mcq_gym.numeric import Flags, Singles

_QUEUE, _FREE, _IDLING = map(COLUMNS.index, ("queue", "free", "idling"))


def checked_rows(
    given: Singles, masks: NDArray[np.number] | None, layout: Layout, any_system: bool
) -> tuple[Singles, Flags]:
    """A batch of observations, and their masks, which by default are read off the rows.

    With `any_system` there may be any number of rows, and hold's place follows the last.
    """
    count = given.shape[-2] if any_system and given.ndim > 1 and given.size else layout.shape[0]
    if given.ndim > 3 or given.shape[-2:] != (count, len(COLUMNS)):
        wanted = "rows" if any_system else f"{count} rows"
        raise InputError(
            f"it takes the {wanted} of {len(COLUMNS)} columns that "
            f'observe="skills" gives, or a batch of them, got shape {given.shape}.'
        )
    if not (np.abs(given) <= BOUND).all():
        raise InputError("the rows are NaN or out of bounds. Give them without normalisation.")
    rows = given.reshape(-1, count, len(COLUMNS))
    widths = (count, count + 1) if any_system else (layout.actions,)
    if masks is None:
        possible = (rows[:, :, _QUEUE] > 0) & (rows[:, :, _FREE] > 0)
        allowed = np.column_stack([possible, rows[:, 0, _IDLING] > 0])[:, : widths[-1]]
    elif masks.ndim and masks.shape[-1] in widths and masks.size == len(rows) * masks.shape[-1]:
        allowed = masks.reshape(len(rows), -1).astype(bool)
    else:
        shape = len(rows), widths[-1]
        raise InputError(f"action_masks must have shape {shape}, got {masks.shape}.")
    allowed[~allowed.any(axis=1), :count] = True
    return rows, allowed
