"""Functions and objects as policies: how they are called, and what they remember."""

import collections
import dataclasses
import functools
import itertools
import random
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from plain_loop import DESK, HORIZON, KEYS, environment, loop, scored

from mcq_gym import InputError, exact_cost, make_agent
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers

pytestmark = pytest.mark.filterwarnings(
    "error::mcq_gym.PolicyWarning", "ignore:.*(which version it was made for|may be memory)"
)

TURN = 0
ELSEWHERE = sys.modules["policy_state"] = types.ModuleType("policy_state")
ELSEWHERE.turn = 0


def round_robin():
    turns = itertools.cycle(range(3))
    return lambda observation, mask: next(turns)


def with_nonlocal():
    turn = -1

    def advance():
        nonlocal turn
        turn += 1

    def policy(observation):
        advance()
        return turn % 3

    return policy


def next_turn():
    global TURN
    TURN += 1
    return (TURN - 1) % 3


def with_global(observation):
    return next_turn()


def with_another_module(observation):
    ELSEWHERE.turn += 1
    return (ELSEWHERE.turn - 1) % 3


def with_default(observation, seen=[]):  # noqa: B006
    seen.append(observation)
    return (len(seen) - 1) % 3


def with_attribute(observation):
    with_attribute.turn = getattr(with_attribute, "turn", -1) + 1
    return with_attribute.turn % 3


class Called:
    def __init__(self):
        self.turn, self.lock = np.array([-1]), threading.Lock()

    def __call__(self, observation):
        with self.lock:
            self.turn += 1
        return self.turn[0] % 3


class WithClassAttribute:
    turn = -1

    def __call__(self, observation):
        type(self).turn += 1
        return self.turn % 3


class WithReset:
    turn = 41

    def reset(self):
        self.turn = -1

    def predict(self, observation, mask=None):
        self.turn += 1
        return self.turn % 3


class InBatches:
    turn = -1

    def predict(self, observations, deterministic=True):
        self.turn += 1
        return np.full(len(observations), self.turn % 3), None


class WithState:
    def predict(self, observations, state=None, episode_start=None, deterministic=False):
        turns = np.zeros(len(observations), int) if episode_start.all() else state + 1
        return turns % 3, turns


class Delegating:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def __call__(self, observation):
        return self.inner(observation)


def with_an_alias():
    written = []
    state = {"read": written}

    def policy(observation):
        written.append(observation)
        return (len(state["read"]) - 1) % 3

    return policy


def turn_of(counter):
    return counter.calls % 3


class ReadElsewhere:
    def __init__(self):
        self.calls = -1

    def __call__(self, observation):
        self.calls += 1
        return turn_of(self)


class ReadByText(ReadElsewhere):
    def __call__(self, observation):
        self.calls += 1
        return getattr(self, "CALLS".lower()) % 3


def with_a_cell():
    cell = [-1]

    def policy(observation):
        cell[0] += 1
        return cell[0] % 3

    return policy


def with_a_series(observation, turn=pd.Series([-1])):  # noqa: B008
    turn[0] += 1
    return turn[0] % 3


ROUND_ROBINS = {
    "pandas": with_a_series,
    "alias": with_an_alias(),
    "read elsewhere": ReadElsewhere(),
    "read by text": ReadByText(),
    "cell": with_a_cell(),
    "delegating": Delegating(Called()),
    "cycle": round_robin(),
    "nonlocal": with_nonlocal(),
    "global": with_global,
    "module": with_another_module,
    "default": with_default,
    "attribute": with_attribute,
    "object": Called(),
    "method": Called().__call__,
    "partial": functools.partial(lambda turns, _: next(turns) % 3, itertools.count()),
    "class attribute": WithClassAttribute(),
    "reset": WithReset(),
    "batches": InBatches(),
    "state": WithState(),
}


def test_a_memory_that_passed_from_run_to_run_would_show():
    shared = round_robin()
    assert loop(environment(), lambda: shared).expected != loop(environment(), round_robin)


@pytest.mark.parametrize("kind", ROUND_ROBINS)
def test_each_run_has_a_fresh_memory(kind):
    agent, expected = (
        make_agent(ROUND_ROBINS[kind], environment()),
        loop(environment(), round_robin),
    )
    assert scored(agent) == expected
    assert (TURN, ELSEWHERE.turn, WithClassAttribute.turn) == (0, 0, -1)


@pytest.mark.parametrize("kind", ["nonlocal", "global", "class attribute", "object", "state"])
def test_more_runs_on_several_threads_change_none_of_the_first(kind):
    agent = make_agent(ROUND_ROBINS[kind], environment())
    with ThreadPoolExecutor(3) as threads:
        assert scored(agent, runs=4, executor=threads)[:3] == loop(environment(), round_robin)


def test_what_a_policy_writes_and_never_reads_reaches_the_user():
    seen, counts, calls = [], collections.Counter(), 0

    @dataclasses.dataclass
    class Spy:
        turn: int = -1
        asked: int = 0
        masks: list = dataclasses.field(default_factory=list)

        def __call__(self, observation, mask):
            nonlocal calls
            calls += 1
            self.turn += 1
            self.asked += 1
            counts[self.turn % 3] += 1
            seen.append(observation)
            self.masks.append(mask)
            self.last = observation
            return self.turn % 3

    expected, steps = loop(environment(), Spy), len(seen)
    seen.clear()
    counts.clear()
    calls, spy = 0, Spy()
    assert scored(make_agent(spy, environment())) == expected
    assert len(seen) == counts.total() == spy.asked == len(spy.masks) == calls == steps
    assert spy.turn == -1 and spy.last is seen[-1]


def test_a_model_that_keeps_a_log_is_still_asked_for_all_the_runs_at_once():
    class Model:
        sizes = ()

        def predict(self, observations, action_masks):
            self.sizes += (len(observations),)
            return action_masks.argmax(axis=1), None

    scored(model := Model(), runs=50, horizon=10)
    assert max(model.sizes) == 50


def test_an_answer_that_depends_on_the_other_rows_is_asked_for_alone():
    class AboveAverage:
        def predict(self, obs, mask=None):
            return np.where(mask, obs[..., :3] > obs[..., :3].mean(), -1).argmax(axis=-1)

    agent = make_agent(AboveAverage(), environment())
    assert scored(agent) == loop(environment(), lambda: AboveAverage().predict)


def test_the_copies_of_one_simulation_keep_apart_too():
    window = Window(0, HORIZON, repeats=2)
    starts = np.random.SeedSequence(7).generate_state(2, np.uint64)
    agent = make_agent(with_global, DESK)
    alone = paired_costs([agent], starts, window._replace(repeats=1), Workers(1))
    assert paired_costs([agent], [7], window, Workers(1)) == pytest.approx(alone.mean())


def test_an_agent_takes_its_globals_to_another_process(monkeypatch):
    monkeypatch.setattr(ELSEWHERE, "turn", 1)
    agent = make_agent(with_another_module, DESK)
    expected, sent = scored(agent), cloudpickle.dumps(agent)
    ELSEWHERE.turn = 0
    assert scored(cloudpickle.loads(sent)) == expected != scored(agent)


def test_a_generator_cannot_be_copied_and_a_warning_says_so():
    turns = (turn % 3 for turn in itertools.count())
    with pytest.warns(UserWarning, match="generator, which cannot be copied"):
        agent = make_agent(lambda _: next(turns), environment())
    assert scored(agent)[0] == loop(environment(), round_robin).expected[0]


def test_so_does_an_object_that_refuses_to_be_rebuilt():
    class Stubborn(Called):
        def __setstate__(self, state):
            raise RuntimeError

    with pytest.warns(UserWarning, match="cannot be copied.*factory=True"):
        agent = make_agent(Stubborn(), environment())
    assert scored(agent)[0] == loop(environment(), round_robin).expected[0]


def test_a_memory_that_shows_late_is_refused_until_it_is_declared():
    class Late:
        def predict(self, observations):
            if 5 < len(observations) <= 20:  # the trial's batches are smaller or larger
                self.woken = True
            return np.full(len(observations), hasattr(self, "woken"), int)

    with pytest.raises(InputError, match="batched=False"):
        scored(Late(), runs=20, horizon=3)
    agent = make_agent(Late(), environment(), batched=False)
    assert scored(agent) == loop(environment(), lambda: lambda *_: 0)


@pytest.mark.parametrize("draw", [random.choice, np.random.choice, lambda x: np.random.choice(x)])
def test_the_global_random_streams_are_seeded_for_each_run_and_put_back(draw):
    def policy(observation, mask):
        return draw(np.flatnonzero(mask).tolist())

    before = random.getstate(), np.random.get_state()[1].tolist()
    costs = scored(policy)
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before
    keys = iter(KEYS)

    def seeded():
        random.seed(key := next(keys))
        np.random.seed(divmod(key, 2**32))
        return policy

    assert costs == loop(environment(0), seeded)


def longest(observation, mask):
    return np.where(mask, observation[..., :3], -np.inf).argmax(axis=-1)


class OneAtATime:
    def predict(self, obs, mask=None):
        return int(max(np.flatnonzero(mask), key=lambda kind: obs[kind]))


class ManyAtOnce:
    def predict(self, obs, mask=None):
        return np.where(mask, obs[:, :3], -np.inf).argmax(axis=1)


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize(
    ("policy", "options", "batched"),
    [
        (longest, {}, False),
        (longest, {"batched": True}, True),
        (OneAtATime(), {}, False),
        (ManyAtOnce(), {}, True),
    ],
)
def test_every_form_is_given_the_mask(policy, options, batched, version):
    agent = make_agent(policy, environment(version), **options)
    assert agent.batched == batched
    assert scored(agent) == loop(environment(version), lambda: longest)


def test_a_batch_holds_all_the_runs(capsys):
    def policy(observations, masks):
        print(len(observations))
        return masks.argmax(axis=1)

    scored(make_agent(policy, DESK, batched=True), runs=50, horizon=10)
    assert max(map(int, capsys.readouterr().out.split())) == 50


def test_a_batched_function_with_a_memory_is_found_out():
    turns = itertools.count()
    agent = make_agent(lambda seen: [next(turns) % 3] * len(seen), environment(), batched=True)
    assert scored(agent) == loop(environment(), round_robin)


def test_a_masked_action_is_replaced_as_the_policys_own_version_does():
    old, new = (scored(make_agent(lambda _: 2, environment(version))) for version in (0, 1))
    assert old == loop(environment(0), lambda: lambda *_: 2)
    assert new == loop(environment(1), lambda: lambda *_: 2)
    assert old != new


def test_a_function_that_holds_an_agent_is_scored_on_its_version():
    inner = make_agent("gcmu", environment(1))
    assert scored(lambda seen: inner.predict(seen)[0]) == pytest.approx(scored("gcmu"))


def test_a_function_gets_the_mask_in_its_observation_if_its_environment_has_it():
    env = environment(mask_in_observation="tianshou")
    for batched in (False, True):
        agent = make_agent(lambda seen: longest(seen["obs"], seen["mask"]), env, batched=batched)
        assert scored(agent) == loop(environment(), lambda: longest)


def test_shares_with_a_memory():
    def new_policy():
        steps = itertools.count()
        return lambda observation, mask: np.sin(next(steps) * np.arange(1, 4))

    env = environment(control="allocation", interval=0.1)
    assert scored(make_agent(new_policy(), env)) == loop(env, new_policy)


class Reversed(gym.Wrapper):
    """Turns the classes round, masks included."""

    def _turned(self, observation, *rest):
        info = rest[-1] | {"action_mask": rest[-1]["action_mask"][::-1]}
        return observation[::-1].copy(), *rest[:-1], info

    def reset(self, **arguments):
        return self._turned(*self.env.reset(**arguments))

    def step(self, action):
        return self._turned(*self.env.step(2 - action))


class Twice(gym.Wrapper):
    """Takes each action twice, and shows the time that they took."""

    def step(self, action):
        observation, reward, _, ended, info = self.env.step(action)
        if not ended:
            observation, reward, _, ended, more = self.env.step(action)
            info = more | {key: info[key] + more[key] for key in ("cost", "elapsed")}
        observation[0] = 50 * info["elapsed"] - reward
        return observation, reward, False, ended, info


def with_its_own_mask(env):
    space = gym.spaces.Box(-3, 3, (12,))
    return gym.wrappers.TransformObservation(
        env, lambda seen: np.append(env.unwrapped.action_masks()[::-1], seen), space
    )


WRAPPINGS = {
    "frames": lambda env: gym.wrappers.FlattenObservation(
        gym.wrappers.FrameStackObservation(env, 3)
    ),
    "delay": lambda env: gym.wrappers.DelayObservation(env, 5),
    "reversed": Reversed,
    "twice": lambda env: Twice(gym.wrappers.RecordEpisodeStatistics(env)),
    "closure": with_its_own_mask,
}


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", WRAPPINGS)
def test_a_policy_is_scored_through_its_wrappers(kind, batched):
    env = WRAPPINGS[kind](environment())
    expected, agent = loop(env, lambda: longest), make_agent(longest, env, batched=batched)
    assert scored(agent) == expected != scored(make_agent(longest, environment()))
    observation, info = env.reset(seed=0)
    action, _ = agent.predict(observation, action_masks=info["action_mask"])
    assert action == longest(observation, info["action_mask"])
    assert scored(cloudpickle.loads(cloudpickle.dumps(agent))) == expected


def test_vector_wrappers_count_too():
    def delayed(env):
        return gym.wrappers.DelayObservation(env, 5)

    batch = gym.vector.SyncVectorEnv([lambda: delayed(environment())] * 4)
    batch = gym.wrappers.vector.TransformObservation(batch, lambda seen: seen[:, ::-1])
    expected = loop(delayed(environment()), lambda: lambda seen, mask: longest(seen[::-1], mask))
    assert scored(make_agent(longest, batch)) == expected


def test_a_time_limit_restarts_the_wrappers_and_the_queue_goes_on():
    env = gym.wrappers.TimeAwareObservation(gym.wrappers.TimeLimit(environment(), 3))
    agent = make_agent(lambda seen: int(seen[-1]), env)
    assert scored(agent) == loop(environment(), round_robin)


def test_a_policy_with_wrappers_has_no_exact_cost():
    env = WRAPPINGS["delay"](environment(scenario="small", observe="servers"))
    with pytest.raises(InputError, match="no exact cost"):
        exact_cost("small", make_agent(lambda _: 1, env))
