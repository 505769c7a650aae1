"""Agents that the engine must stop and ask."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mcq_gym.agents.base import Actions, Agent
from mcq_gym.engine import actions
from mcq_gym.engine.simulation import Simulation
from mcq_gym.errors import located, one_of, shown
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Indices, Singles

Ask = Callable[[Singles, Flags, Indices], object]
"""From the observations and masks of the copies with these numbers to their actions."""


class StepwiseAgent(Agent):
    """Asked for all the copies that stand at a choice, or for all at each interval."""

    def __init__(
        self,
        name: str,
        scenario: Scenario,
        observe: str = "full",
        version: int = 0,
        control: str = "dispatch",
        interval: float | None = None,
    ) -> None:
        super().__init__(name, scenario, observe, version)
        self.control = one_of("control", control, actions.CONTROLS)
        self.interval = actions.checked_interval(scenario, interval, control)

    @contextmanager
    def asking(self, simulation: Simulation) -> Iterator[Ask]:
        """How to get its actions for the runs that were begun in `simulation`."""
        yield lambda observations, masks, _: self._choose(observations, masks)

    def drive(self, simulation: Simulation, until: float) -> None:
        with self.asking(simulation) as ask:
            self.drive_by(ask, simulation, until)

    def drive_by(self, ask: Ask, simulation: Simulation, until: float) -> None:
        assert simulation.layout == self._layout
        with located(f"policy {shown(self.name)}: "):
            if self.control == "dispatch":
                self._dispatch(simulation, until, ask)
            else:
                self._allocate(simulation, until, ask)

    def _dispatch(self, simulation: Simulation, until: float, ask: Ask) -> None:
        count = self._layout.actions
        simulation.run(until)
        while len(rows := simulation.at_choice()):
            some = rows if len(rows) < simulation.copies else None  # a slice is the faster
            chosen = ask(simulation.observations(some), simulation.masks(some).view(bool), rows)
            simulation.step(actions.checked_actions(chosen, rows.shape, count), some)

    def _allocate(self, simulation: Simulation, until: float, ask: Ask) -> None:
        """Decision n falls at exactly n · interval, as floats multiply, however large n is."""
        rows, now = np.arange(simulation.copies), float(simulation.times()[0])
        decision = round(now / self.interval)
        decision += decision * self.interval < now
        while now < until:
            standing = None  # a run that stopped between two decisions goes on with the last one
            if now == decision * self.interval:
                chosen = ask(simulation.observations(), simulation.masks().view(bool), rows)
                standing = actions.checked_box(chosen, rows.shape, self.scenario)
                decision += 1
            now = min(decision * self.interval, until)
            simulation.sustain(self.control, standing, now)


class FixedShares(StepwiseAgent):
    """Allocates each pool in proportion to `goals`, the servers wanted as [period, skill]."""

    def __init__(self, scenario: Scenario, goals: Actions, interval: float | None) -> None:
        super().__init__("shares", scenario, "servers", control="allocation", interval=interval)
        pools = scenario.skills.pool
        most = np.column_stack([goals[:, pools == pool].max(axis=1) for pool in pools])
        self._actions = (2 * goals / np.where(most > 0, most, 1) - 1).astype(np.float32)

    def _choose(self, observations: Singles, masks: Flags) -> Actions:
        return self._actions[self._layout.decode(observations).period]
