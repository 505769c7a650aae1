"""Episodes over a batch of copies. The single and the vector environments are both made of it."""

import copy
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcq_gym.agents.base import Agent
from mcq_gym.engine import actions
from mcq_gym.engine.simulation import MAX_MOVES_PER_STEP, Masks, Outcomes, Simulation
from mcq_gym.engine.ties import ROUNDING
from mcq_gym.envs import rewards
from mcq_gym.envs.masks import MaskInObservation
from mcq_gym.envs.rendering import Frame, FrameContents, render_image, render_text
from mcq_gym.errors import InputError, number, one_of, whole_number
from mcq_gym.files import PathLike
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import from_toml, load_scenario
from mcq_gym.numeric import Flags, Floats, Indices, Seeds, Singles
from mcq_gym.theory.fluid.optimum import solve

Options = Mapping[str, object] | None

RENDER_MODES = ["ansi", "rgb_array"]

_HORIZON, _BURN_IN = 100, 8  # in units of `Scenario.time_scale`
_BURN_IN_ARRIVALS = 2_000_000
_FEWEST_CYCLES = 10  # of a schedule that never closes, so that a backlog is mostly paid for


class QueueState(NamedTuple):
    """The present of an environment, in plain counts and the scenario's unit of time.

    Attributes:
        time: Since the episode began.
        queue: By class, the customers who wait.
        busy: By skill, the servers at work. With one pool, a skill is a class.
        free: By pool, the servers who are on duty and have no customer.
        wait: By class, how long the first in the queue has waited, or 0.
        period: Of the schedule, counted from 0.
    """

    time: float
    queue: Indices
    busy: Indices
    free: Indices
    wait: Floats
    period: int

    @classmethod
    def of(cls, simulation: Simulation, row: int, begin: float) -> "QueueState":
        now, free = simulation.present(row)
        time = float(simulation.times()[row] - begin)
        return cls(time, now.queue[0], now.busy[0], free, now.wait[0], int(now.period[0]))


class Episodes:
    """The arguments are those of `QueueEnv`, whose docstring is the specification."""

    draws_systems = False

    def __init__(
        self,
        scenario: Scenario | PathLike,
        copies: int,
        threads: int,
        *,
        version: int = 0,
        horizon: float | None = None,
        observe: str = "full",
        reward: str = "regret",
        start: str | None = None,
        control: str = "dispatch",
        interval: float | None = None,
        mask_in_observation: bool | str = False,
        render_mode: str | None = None,
    ) -> None:
        self.scenario = scenario = given_scenario(scenario)
        if horizon is None:
            horizon = _default_horizon(scenario)
        self.horizon = number("horizon", horizon, above=0)
        self.observe, self.control = observe, one_of("control", control, actions.CONTROLS)
        self.interval: float | None = None
        if control != "dispatch":
            self.interval = actions.checked_interval(scenario, interval, control)
        elif interval is not None:
            raise InputError('interval goes with control="allocation" or "priority".')
        self._charges_backlog = control == "priority" and scenario.closes is True
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        if start is None:
            start = "empty" if scenario.cycle and scenario.closes is not False else "steady"
        self.start = one_of("start", start, ("steady", "empty"))
        self.reward = one_of("reward", reward, ("regret", "cost"))
        regret = reward == "regret"

        self.simulation = Simulation(
            scenario, copies, observe=observe, version=version, threads=threads
        )
        layout = self.simulation.layout
        self.version, self.mask_in_observation = int(version), mask_in_observation
        self.observation_names, self.action_names = layout.names, layout.action_names
        self.with_mask = None
        if mask_in_observation is not False:
            self.with_mask = MaskInObservation(mask_in_observation, layout)
        self.observation_space = self.with_mask.space if self.with_mask else layout.space
        self.action_space = layout.action_space(control)
        if self.interval:  # a saved model keeps its spaces, and so remembers these
            self.action_space.control = control  # type: ignore[union-attr]
            self.action_space.interval = self.interval  # type: ignore[union-attr]
        optimum = solve(scenario)
        self.fluid_cost = optimum.cost
        terms = rewards.COST
        if regret and self.version:
            terms = rewards.against_reference(scenario, charges_backlog=self._charges_backlog)
        elif regret:
            terms = rewards.against_fluid(scenario, min(self.interval or 0, self.horizon))
        self.reward_scale = terms.scale
        self.simulation.set_reward(*terms)
        self._begin = burn_in(scenario) if self.start == "steady" else 0.0
        self._burn_in_shares = (
            optimum.by_skill / scenario.pool_sizes.mean(axis=0)[scenario.skills.pool]
        )
        self._cost_before, self._skipped = np.zeros(copies), np.zeros(copies)
        self._backlog, self._backlog_change = np.zeros(copies), np.zeros(copies)
        self._intervals = np.zeros(copies, np.int64)
        self.begun = np.zeros(copies, bool)

    def reset(self, seeds: list[int], rows: Indices, *, stagger: bool = False) -> None:
        """Begin an episode in each of `rows`, with the customers of its seed.

        With `stagger`, copy i of n first runs unseen through i / n of the schedule's cycle.
        """
        simulation = self.simulation
        simulation.reset(seeds, rows)
        span = min(self.scenario.cycle or 0.0, self.horizon) if stagger else 0.0
        skipped = rows * span / simulation.copies
        if self.interval:
            self._intervals[rows] = skipped // self.interval
            skipped = self._intervals[rows] * self.interval
        unseen = self._begin + skipped
        if unseen.any():
            simulation.follow(self._burn_in_shares, unseen[unseen > 0], rows[unseen > 0])
        self._cost_before[rows], self._skipped[rows] = simulation.costs()[rows], skipped
        if self._charges_backlog:
            self._backlog[rows], self._backlog_change[rows] = self._backlog_penalty()[rows], 0
        self.begun[rows] = True
        simulation.open_episode(None if self.interval else self._begin + self.horizon, rows)

    def state(self, row: int) -> QueueState:
        return QueueState.of(self.simulation, row, self._begin)

    def fork(self, seed: int) -> "Episodes":
        """Of a lone copy."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(other, name, value.copy())
        other.simulation = self.simulation.fork(np.array([seed], np.uint64))
        return other

    def rollout_costs(self, agent: Agent, horizon: float, seeds: Seeds) -> Floats:
        """Of a lone copy at a choice, as [action, future]: see `mcq_gym.rollout_costs`."""
        now, allowed = self.simulation.times()[0], np.flatnonzero(self.simulation.masks()[0])
        until, cycle = now + horizon, self.scenario.cycle
        if cycle and self.scenario.closes:
            until = min(until, (now // cycle + 1) * cycle)
        futures = self.simulation.fork(np.tile(seeds, len(allowed)))
        futures.run(until)  # every copy stands at a choice, so no time passes
        before = futures.costs()
        futures.step(np.repeat(allowed, len(seeds)))
        agent.drive(futures, until)
        costs = np.full((len(self.action_names), len(seeds)), np.inf)
        costs[allowed] = (futures.costs() - before).reshape(len(allowed), -1)
        return costs

    def _backlog_penalty(self) -> Floats:
        return rewards.backlog_penalty(self.scenario, self.simulation.queues())

    @property
    def terminates(self) -> bool | Flags:
        """Whether the horizon is a true end, with nothing after it for a learner to value."""
        if not self._charges_backlog:
            return False
        days = (self._begin + self.horizon) / (self.scenario.cycle or math.inf)
        return math.isclose(days, round(days), rel_tol=ROUNDING)

    def running(self) -> Flags:
        """By copy, whether an episode has begun and not ended."""
        return self.begun & ~self.outcomes().ended

    def set_horizon(self, horizon: float) -> None:
        """It holds for the running episodes too. One that is past it ends with its next step."""
        rows = np.flatnonzero(self.running())
        self.horizon = number("horizon", horizon, above=0)
        if not self.interval:
            self.simulation.open_episode(self._begin + self.horizon, rows)

    def checked(self, chosen: object, batch: tuple[int, ...]) -> NDArray[np.number]:
        """The actions as an array of shape `batch` + the action's, or `InputError`."""
        if self.interval is None:
            return actions.checked_actions(chosen, batch, len(self.action_names))
        return actions.checked_box(chosen, batch, self.scenario)

    def step(self, chosen: NDArray[np.number]) -> None:
        """Take actions that have been `checked`."""
        if self.interval is None:
            self.simulation.step(chosen)
            return
        self._intervals += 1
        elapsed = np.where(self._ended(), self.horizon, self._intervals * self.interval)
        self.simulation.sustain(self.control, np.asarray(chosen, float), self._begin + elapsed)
        if self._charges_backlog:
            backlog = self._backlog_penalty()
            self._backlog, self._backlog_change = backlog, backlog - self._backlog

    def step_alone(
        self, action: int
    ) -> tuple[Singles, Masks, tuple[float, float, float, bool, bool]]:
        return self.simulation.step_alone(action)

    def _ended(self) -> Flags:
        return self._intervals * (self.interval or 0.0) >= self.horizon * (1 - 1e-12)

    def outcomes(self) -> Outcomes:
        outcomes = self.simulation.outcomes()
        if self._charges_backlog:
            outcomes.reward[:] -= self._backlog_change / self.reward_scale
        return outcomes._replace(ended=self._ended()) if self.interval else outcomes

    def results(self, ended: Flags) -> dict[str, Floats]:
        """What the last step's `info` adds, by copy. It is 0 for those that have not `ended`."""
        if not self.version:
            return {}
        rate = np.zeros(len(ended))
        elapsed = self.simulation.times() - self._begin - self._skipped
        np.divide(self.simulation.costs() - self._cost_before, elapsed, out=rate, where=ended)
        if not 0 < self.fluid_cost < math.inf:
            return {"cost_rate": rate}
        return {"cost_rate": rate, "gap": np.where(ended, rate / self.fluid_cost - 1, 0.0)}

    def render(self, row: int) -> str | Frame | None:
        episode = self._begin, self.horizon, self._cost_before[row]
        return self._drawn(self.simulation, row, *episode, self.fluid_cost)

    def _drawn(
        self,
        simulation: Simulation,
        row: int,
        begin: float,
        horizon: float,
        cost_before: float,
        fluid_cost: float,
    ) -> str | Frame | None:
        if self.render_mode is None:
            return None
        totals = simulation.totals()
        contents = FrameContents(
            time=float(simulation.reported_times()[row] - begin),
            horizon=horizon,
            servers=totals.pool_size[row],
            busy=totals.skill_busy[row],
            queue=totals.queue[row],
            cost=float(totals.cost[row] - cost_before),
            fluid_cost=fluid_cost,
        )
        draw = render_text if self.render_mode == "ansi" else render_image
        return draw(simulation.scenario, contents)


def given_scenario(given: Scenario | PathLike) -> Scenario:
    """An environment's `spec` holds a `Scenario` as the text of its file."""
    from_spec = isinstance(given, str) and given.startswith("format = ")
    return from_toml(str(given)) if from_spec else load_scenario(given)


def customers_seed(options: Options, generator: np.random.Generator) -> int:
    """The seed of an episode: that which `reset`'s options give, or else the generator's next."""
    given = (options or {}).get("customers")
    if given is None:
        return int(generator.integers(2**64, dtype=np.uint64))
    return whole_number("customers", given, at_most=2**64 - 1)


def _default_horizon(scenario: Scenario) -> float:
    usual, cycle = _HORIZON * scenario.time_scale, scenario.cycle
    if cycle and scenario.closes is False:
        return cycle * max(math.ceil(usual / cycle), _FEWEST_CYCLES)
    return cycle or usual


def burn_in(scenario: Scenario) -> float:
    """How long to run before a steady start: whole cycles, where there is a schedule."""
    arrivals = max(_BURN_IN_ARRIVALS, _BURN_IN * scenario.server_counts.max())
    rate = rewards.arrival_rate(scenario)
    time = min(_BURN_IN * scenario.time_scale, float(arrivals / rate)) if rate else 0.0
    if not scenario.cycle:
        return time
    cycles = np.ceil(time / scenario.cycle)
    if cycles * (scenario.cycle * rate + scenario.periods) > MAX_MOVES_PER_STEP:
        raise InputError(
            f"a steady start on this schedule would take over {MAX_MOVES_PER_STEP:,} events. "
            'Use start="empty".'
        )
    return float(cycles * scenario.cycle)
