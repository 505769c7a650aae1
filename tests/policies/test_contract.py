"""A user's policy costs what the plain loop gives, or else the user is told."""

import collections
import dataclasses
import functools
import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from plain_loop import DESK, HORIZON, KEYS, RUNS, environment, loop, scored

import mcq_gym
from mcq_gym import InputError, PolicyWarning, make_agent
from mcq_gym.envs.single import QueueEnv
from mcq_gym.policies.users.loop import LoopAgent
from mcq_gym.policies.users.shortcuts import BatchAgent, DirectAgent

pytestmark = pytest.mark.filterwarnings(
    "error::mcq_gym.PolicyWarning", "ignore::mcq_gym.measurement.drift.DriftWarning"
)


def longest(observation, mask):
    return np.where(mask, observation[..., :3], -np.inf).argmax(axis=-1)


def round_robin():
    turns = itertools.count()
    return lambda observation, mask: next(turns) % 3


@pytest.mark.parametrize(
    ("read", "wakes_at"),
    [
        (lambda it: dataclasses.astuple(it)[0], 0),
        (lambda it: max(dataclasses.asdict(it).values()), 150),
    ],
)
def test_a_counter_that_is_read_without_its_name_is_memory(read, wakes_at):
    @dataclasses.dataclass
    class Counting:
        calls: int = 0

        def __call__(self, observation, mask):
            self.calls += 1
            return read(self) % 3 if read(self) > wakes_at else mask.argmax()

    agent = make_agent(policy := Counting(), environment())
    assert scored(agent, horizon=4) == loop(environment(horizon=4), Counting)
    assert policy.calls == 0


def test_a_log_is_filled_beside_hasattr():
    seen = []

    def policy(observation, mask):
        seen.append(observation)
        return longest(observation, mask) if hasattr(observation, "shape") else 0

    expected, steps = loop(environment(), lambda: policy), len(seen)
    assert scored(make_agent(policy, environment())) == expected
    assert len(seen) == 2 * steps


def counted_log(seen):
    def policy(observation, mask):
        if len(seen) < 10_000:
            seen.append(observation)
        return longest(observation, mask)

    return policy


def nested_log(seen):
    logs = {"seen": seen}
    return lambda observation, mask: logs["seen"].append(observation) or longest(observation, mask)


@pytest.mark.parametrize("make", [counted_log, nested_log])
def test_a_log_that_stays_empty_is_explained(make):
    with pytest.warns(PolicyWarning, match='"seen" may be memory.*not filled'):
        agent = make_agent(make(seen := []), environment())
    assert scored(agent) == loop(environment(), lambda: longest)
    assert seen == []


def test_a_history_is_memory_and_needs_no_warning():
    def new_policy():
        history = []
        return lambda seen, mask: history.append(seen) or longest(history[len(history) // 2], mask)

    assert scored(make_agent(new_policy(), environment())) == loop(environment(), new_policy)


class Mirrored(QueueEnv):
    def reset(self, **arguments):
        observation, info = super().reset(**arguments)
        return -observation, info

    def step(self, action):
        observation, *rest = QueueEnv.step(self, action)
        return -observation, *rest


class Repeating(QueueEnv):
    """Takes the action before the one that it is given."""

    def reset(self, **arguments):
        self.last = 0
        return super().reset(**arguments)

    def step(self, action):
        self.last, action = action, self.last
        return super().step(action)


@pytest.mark.parametrize(("subclass", "batched"), [(Mirrored, True), (Repeating, False)])
def test_a_subclass_is_played_as_it_is(subclass, batched):
    def make():
        return subclass(DESK, version=1, horizon=HORIZON, start="empty")

    expected = loop(make(), lambda: longest)
    assert expected != scored(make_agent(longest, environment()))
    for env in (make(), gym.vector.SyncVectorEnv([make] * 2)):
        agent = make_agent(longest, env, batched=batched)
        assert scored(agent) == expected
        assert agent.observations.wrappers == (subclass.__name__,)


def test_a_subclass_that_changes_nothing_costs_no_speed():
    class Desk(QueueEnv):
        def __init__(self):
            super().__init__(DESK, version=1)

    assert type(make_agent(longest, Desk())) is DirectAgent


def test_a_batch_of_the_users_own_class_is_refused():
    class Batch(type(gym.make_vec("mcq_gym/Small-v1"))):
        def step(self, actions):
            return super().step(actions)

    with pytest.raises(InputError, match="in a wrapper"):
        make_agent(longest, Batch(DESK, 2))


class Restarting:
    def reset(self):
        self.turn = -1

    def act(self, observation, mask):
        self.turn += 1
        return (self.turn // 2) % 3


def test_a_time_limit_alone_restarts_a_policy():
    limit = 100  # longer than a trial

    def new_policy():
        turns = itertools.count()
        return lambda *_: (next(turns) % limit // 2) % 3

    agent = make_agent(Restarting(), environment(max_episode_steps=limit))
    unlimited = scored(make_agent(Restarting(), environment()), horizon=4)
    assert scored(agent, horizon=4) == loop(environment(horizon=4), new_policy) != unlimited
    assert type(make_agent(longest, environment(max_episode_steps=limit))) is DirectAgent


def test_a_time_limit_outlives_a_normalising_wrapper_that_is_switched_off():
    limited = gym.wrappers.NormalizeObservation(environment(max_episode_steps=5))
    bypassed = make_agent(Restarting(), limited, normalize=False)
    expected = scored(make_agent(Restarting(), environment(max_episode_steps=5)))
    assert scored(bypassed) == expected != scored(make_agent(Restarting(), environment()))


def test_a_function_with_only_a_scenario_is_told_that_it_gets_v0():
    with pytest.warns(PolicyWarning, match="observations of -v0"):
        result = mcq_gym.benchmark(DESK, [longest], runs=RUNS, horizon=HORIZON, warmup=0)
    assert "-v0" in make_agent(lambda _, mask: mask.argmax(), DESK).warnings[0]  # and no error
    assert result[0].costs.tolist() == loop(environment(0), lambda: longest)
    assert any(line.startswith("longest: ") and "-v0" in line for line in result.warnings)


def test_the_result_says_which_observations_were_given():
    env = gym.wrappers.DelayObservation(environment(observe="servers"), 1)
    result = mcq_gym.benchmark(env, [longest, "target"], runs=2, horizon=HORIZON)
    given = {"version": 1, "observe": "servers", "normalised": False}
    mine, rule = result.to_dict()["policies"]
    assert mine["observations"] == given | {"wrappers": ["DelayObservation"]}
    assert rule["observations"] is None
    assert not any("version" in line for line in result.warnings)
    said = 'longest was given the observations of -v1, with observe="servers", through Delay'
    assert said in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("make", "used"),
    [
        (lambda: itertools.count(5, 2), 1),
        (lambda: itertools.cycle([0, 2, 2, 1]), 1),
        (lambda: itertools.cycle(range(5)), 7),
    ],
)
def test_itertools_start_afresh_from_where_they_stand(make, used):
    def new_policy():
        turns = make()
        collections.deque(itertools.islice(turns, used))
        return lambda *_, mask=None: next(turns) % 3

    policy = new_policy()
    assert scored(make_agent(policy, environment())) == loop(environment(), new_policy)
    untouched = new_policy()
    assert [policy(0) for _ in range(9)] == [untouched(0) for _ in range(9)]


def in_a_cache():
    box = functools.lru_cache(lambda: [-1])

    def policy(observation, mask):
        box()[0] += 1
        return box()[0] % 3

    return policy


def in_a_thread_local():
    local = threading.local()

    def policy(observation, mask):
        local.turn = getattr(local, "turn", -1) + 1
        return local.turn % 3

    return policy


def in_a_view():
    whole = np.array([-1, 0])
    part = whole[:1]

    def policy(observation, mask):
        part[0] += 1
        return whole[0] % 3

    return policy


def in_a_generator():
    turns = (turn % 3 for turn in itertools.count())
    return lambda observation, mask: next(turns)


class Forgetful:
    def __init__(self):
        self.turn = -1

    def __getstate__(self):
        return {"turn": 0}

    def __call__(self, observation, mask):
        self.turn += 1
        return self.turn % 3


@pytest.mark.parametrize(
    "build", [in_a_cache, in_a_thread_local, in_a_view, in_a_generator, Forgetful]
)
def test_a_memory_that_cannot_be_copied_is_warned_of_and_a_factory_mends_it(build):
    with pytest.warns(PolicyWarning, match="factory=True"):
        agent = make_agent(build(), environment())
    assert len(agent.warnings) == 1
    agent, expected = (
        make_agent(build, environment(), factory=True),
        loop(environment(), round_robin),
    )
    with ThreadPoolExecutor(2) as threads:
        assert scored(cloudpickle.loads(cloudpickle.dumps(agent)), executor=threads) == expected


def test_a_factory_is_called_once_for_each_run():
    built = []
    agent = make_agent(lambda: built.append(1) or Restarting(), environment(), factory=True)
    scored(agent)
    assert len(built) == RUNS
    observations = np.zeros((2, 9), np.float32)
    assert agent.predict(observations, episode_start=[True, True])[0].tolist() == [0, 0]
    agent.predict(observations)
    assert agent.predict(observations, episode_start=[False, True])[0].tolist() == [1, 0]


def test_a_factory_that_shares_its_memory_is_warned_of():
    shared = round_robin()
    with pytest.warns(PolicyWarning, match="other choices when a run was repeated"):
        make_agent(lambda: shared, environment(), factory=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [(longest, "function of no arguments"), (lambda: None, "got None"), ("gcmu", "no options")],
)
def test_a_bad_factory_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        make_agent(build, environment(), factory=True)


def test_unseeded_chance_is_warned_of():
    with pytest.warns(PolicyWarning, match="Seed its generators"):
        make_agent(lambda _: np.random.default_rng().integers(3), environment())


@pytest.mark.parametrize("factory", [False, True])
def test_a_policy_may_read_the_environment_that_it_plays(factory):
    env = environment()

    def policy(observation, mask=None):
        return np.flatnonzero(env.unwrapped.action_masks())[-1]

    agent = make_agent((lambda: policy) if factory else policy, env, factory=factory)
    assert scored(agent) == loop(env, lambda: policy)
    with pytest.warns(PolicyWarning, match="stands still"):
        make_agent(policy, environment())


def test_a_policy_may_plan_in_a_fork_of_the_environment_that_it_plays():
    env = environment()

    def next_cost(action):
        return env.unwrapped.fork(1).step(action)[4]["cost"]

    def policy(observation, mask):
        return min(np.flatnonzero(mask), key=next_cost)

    assert scored(make_agent(policy, env)) == loop(env, lambda: policy)


def test_each_shortcut_is_taken_where_it_holds():
    frames = gym.wrappers.DelayObservation(environment(), 1)
    ways = [
        type(make_agent(longest, env, batched=batched))
        for env in (environment(), frames)
        for batched in (False, True)
    ]
    assert ways == [DirectAgent, BatchAgent, LoopAgent, BatchAgent]


def test_a_promise_of_no_memory_is_checked_after_the_trial_too():
    calls = itertools.count()

    def late(observations, masks):
        return longest(observations, masks) if next(calls) < 400 else masks.argmax(axis=1)

    with pytest.raises(InputError, match="batched=False"):
        scored(make_agent(late, environment(), batched=True), horizon=20)


@pytest.mark.parametrize("is_memory", [False, True])
def test_a_batched_function_that_first_changes_after_the_trial_is_found_out(is_memory):
    sizes = set()

    def late(observations, masks):
        if 5 < len(masks) <= 20:  # the trial's batches are smaller or larger
            sizes.add(len(masks))
        return masks.argmax(axis=1) if sizes and is_memory else longest(observations, masks)

    agent = make_agent(late, environment(), batched=True)
    if is_memory:
        with pytest.raises(InputError, match="batched=False"):
            scored(agent, runs=20, horizon=3)
    else:
        expected = loop(environment(horizon=3), lambda: longest)
        assert scored(agent, runs=20, horizon=3)[:RUNS] == expected
    assert sizes


def test_a_pickled_agent_names_the_release_that_made_it(monkeypatch):
    from mcq_gym.agents import pickling

    agents = make_agent("gcmu", DESK), make_agent(longest, environment())
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "release", lambda: "0.0.9")
        stored = [cloudpickle.dumps(agent) for agent in agents]
    for each in stored:
        # That release had other classes too.
        with pytest.raises(InputError, match=r"pickled by mcq-gym 0\.0\.9.*save_policy"):
            cloudpickle.loads(each.replace(b"RuleAgent", b"GoneAgent"))


# The parts of the property test. A memory gives a function that counts its calls, and a `reset`.


def no_memory():
    return lambda: 0, None


def closure_memory():
    turns = itertools.count()
    return lambda: next(turns), None


def object_memory():
    @dataclasses.dataclass
    class Counter:
        turn: int = 5

        def advance(self):
            self.turn += 1
            return dataclasses.astuple(self)[0]

        def clear(self):
            self.turn = 0

    counter = Counter()
    return counter.advance, counter.clear


def deque_memory():
    recent = collections.deque(maxlen=7)
    return lambda: recent.append(1) or len(recent), recent.clear


def own_chance():
    generator = np.random.default_rng(3)
    return lambda: generator.random()


CHANCES = (lambda: lambda: 0.0, own_chance, lambda: np.random.random, lambda: random.random)
WRAPPERS = (
    lambda env: env,
    gym.wrappers.RecordEpisodeStatistics,
    lambda env: gym.wrappers.DelayObservation(env, 2),
    lambda env: gym.wrappers.TransformObservation(env, np.negative, None),
    lambda env: gym.wrappers.TransformReward(env, abs),
)


class Assembled:
    def __init__(self, memory, chance, mixes_rows, control):
        (self.count, clear), self.draw = memory(), chance()
        self.mixes_rows, self.control = mixes_rows, control
        if clear:
            self.reset = clear

    def choose(self, observation, mask):
        values = observation[..., :3] + np.sin(self.count() + 5 * self.draw() + np.arange(3))
        if self.mixes_rows:
            values = np.abs(values - values.mean())
        if self.control != "dispatch":
            return np.tanh(values)
        return np.where(mask, values, -np.inf).argmax(axis=-1)


class Called(Assembled):
    __call__ = Assembled.choose


class Predicting(Assembled):
    predict = Assembled.choose


@pytest.mark.parametrize("seed", range(24))
def test_policies_built_from_parts_cost_what_the_loop_does(seed):
    pick = random.Random(seed).choice
    memory = pick([no_memory, no_memory, closure_memory, object_memory, deque_memory])
    chance, mixes_rows = pick([CHANCES[0]] * 2 + [*CHANCES]), pick([False, False, True])
    control, limit = pick(["dispatch"] * 3 + ["allocation", "priority"]), pick([None, None, 4])
    form, wrappers = pick([Called, Predicting]), [pick(WRAPPERS), pick(WRAPPERS[::4])]
    options = pick([{}, {}, {"batched": True}, {"batched": False}, {"factory": True}])
    settings = {"version": pick([0, 1]), "control": control}
    settings["interval"] = None if control == "dispatch" else 0.1
    build, keys = functools.partial(form, memory, chance, mixes_rows, control), iter(KEYS)

    def wrapped(env):
        return functools.reduce(lambda inner, wrap: wrap(inner), wrappers, env)

    def new_policy():
        random.seed(key := next(keys))
        np.random.seed(divmod(key, 2**32))
        policy, steps = build(), itertools.count()

        def act(observation, mask):
            if not next(steps) % (limit or 10**9):
                getattr(policy, "reset", int)()
            return policy.choose(observation, mask)

        return act

    # The limit goes outside a wrapper with no memory, which the loop here would not restart.
    limit = None if wrappers[0] is WRAPPERS[2] else limit
    env = wrapped(environment(**settings, max_episode_steps=limit))
    agent = make_agent(build if options.get("factory") else build(), env, **options)
    assert scored(agent) == loop(wrapped(environment(**settings)), new_policy)
