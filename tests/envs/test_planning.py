"""The present in plain counts, forks of it, and rollouts on them."""

import copy
import itertools
import math
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from plain_queue import simulate
from scipy import stats

import mcq_gym as m
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.engine.tables import lookup_rule
from mcq_gym.envs.single import QueueEnv

FORKS = np.arange(3000, dtype=np.uint64)


def made(scenario, seed=0, **settings):
    env = gymnasium.make("mcq_gym/Queue-v1", scenario=scenario, **settings).unwrapped
    env.reset(seed=seed)
    return env


def trace(env, steps=60):
    return [env.step(int(env.action_masks().argmax()))[4]["elapsed"] for _ in range(steps)]


def forks_at(scenario, time, rule="fcfs"):
    agent = m.make_agent(rule, scenario)
    simulation = agent.simulation(1)
    agent.begin(simulation, [1])
    agent.drive(simulation, time)
    return agent, simulation.fork(FORKS)


def time_to_next(agent, forks, calendar, counter):
    """By fork, as its calendar has it. Running on shows that the events do come then."""
    now, before = forks.times()[0], getattr(forks.totals(), counter)[:, 0]
    times = forks._system[calendar]["time"][:, 1] - now
    agent.drive(forks, now + np.median(times))
    assert ((getattr(forks.totals(), counter)[:, 0] > before) == (times < np.median(times))).all()
    return times


def assert_is_what_remains(times, of, age):
    assert stats.kstest(times, lambda t: 1 - of.sf(age + t) / of.sf(age)).pvalue > 1e-3
    assert stats.kstest(times, of.cdf).pvalue < 1e-6, "a fresh draw would pass as well"


def lone_class(**times):
    """Its first customer comes at time 100, and the next at 200."""
    times = {"service": m.Deterministic(mean=90), "interarrival": m.Deterministic(mean=1)} | times
    return m.CustomerClass("a", arrival_rate=0.01, **times)


LOGNORMAL = stats.lognorm(math.log(5) ** 0.5, scale=3 / 5**0.5)


@pytest.mark.parametrize("speed", [1, 0.5])
def test_what_remains_of_a_lognormal_service(speed):
    customers = lone_class(service=m.Lognormal(mean=3, scv=4))
    scenario = m.Scenario(classes=[customers], pools=[m.Pool("p", 1, {"a": speed})])
    work = simulate(scenario, "fcfs", 101, 1).customers().service[0] * speed
    agent, forks = forks_at(scenario, 100 + 0.9 * work / speed)
    times = time_to_next(agent, forks, "completions", "served")
    assert_is_what_remains(times * speed, LOGNORMAL, 0.9 * work)


def test_what_remains_of_a_weibull_patience():
    customers = lone_class(patience=m.Weibull(shape=3, scale=5))
    scenario = m.Scenario(classes=[customers], servers=[0, 1], period=150)
    patience = simulate(scenario, "fcfs", 140, 1).customers().deadline[0] - 100
    agent, forks = forks_at(scenario, 100 + 0.9 * patience)
    times = time_to_next(agent, forks, "deadlines", "abandoned")
    assert_is_what_remains(times, stats.weibull_min(3, scale=5), 0.9 * patience)


@pytest.mark.parametrize("forked_before", [False, True])
def test_what_remains_of_an_erlang_gap(forked_before):
    """The gap began at twice the present rate, so its age is counted in mean gaps."""
    customers = m.CustomerClass(
        "a",
        arrival_rate=[0.2, 0.1],
        interarrival=m.Erlang(k=4, mean=1),
        service=m.Deterministic(mean=0.01),
    )
    scenario = m.Scenario(classes=[customers], servers=1, period=100)
    arrivals = simulate(scenario, "fcfs", 200, 1).customers().arrived
    last, following = arrivals[arrivals < 100][-1], arrivals[arrivals > 100][0]
    agent, forks = forks_at(scenario, now := 100 + 0.5 * (following - 100))
    if forked_before:
        forks = forks.fork(FORKS + 5000)
    times = time_to_next(agent, forks, "arrivals", "arrivals")
    age = (100 - last) * 0.2 + (now - 100) * 0.1
    assert_is_what_remains(times * 0.1, stats.gamma(4, scale=0.25), age)


def test_an_interrupted_customers_work_is_drawn_given_what_was_done():
    customers = lone_class(service=m.Lognormal(mean=3, scv=4))
    scenario = m.Scenario(classes=[customers], servers=1)
    done = 0.9 * simulate(scenario, "fcfs", 101, 1).customers().service[0]
    with_a_break = replace(scenario, servers=[1, 0, 1], period=100 + done, preemption=True)
    with_a_break = replace(with_a_break, classes=[replace(customers, arrival_rate=[0.01, 0, 0])])
    agent, forks = forks_at(with_a_break, 150, "priority")
    assert (forks.totals().interruptions == 1).all()
    agent.drive(forks, 2 * (100 + done) + 1e-7)
    assert_is_what_remains(time_to_next(agent, forks, "completions", "served"), LOGNORMAL, done)


@pytest.mark.parametrize("name", ["emergency-department", "cross-trained", "call-center"])
def test_forks_with_one_seed_are_equal_and_the_original_goes_on_as_it_would(name):
    env = made(name)
    env.fork(0)  # what this keeps for later forks must not go stale
    trace(env)
    untouched, forks = copy.deepcopy(env), [env.fork(seed) for seed in (1, 1, 2)]
    for fork in forks:
        assert all(map(np.array_equal, fork.state, env.state))
        assert (fork.action_masks() == env.action_masks()).all()
    first, twin, other = map(trace, forks)
    assert first == twin != other
    assert first != trace(env) == trace(untouched)
    assert np.array_equal(forks[0].reset()[0], forks[1].reset()[0])


def test_no_seed_forks_the_true_future():
    env = gymnasium.make("mcq_gym/Reserve-v1", start="empty").unwrapped
    env.reset(options={"customers": 5})
    forks = [env.fork(5), env.fork(), env.fork()]
    assert len({tuple(trace(each)) for each in (*forks, env)}) == 4


def test_a_fork_under_priorities_ends_when_the_original_does():
    env = made("two-by-two-preemptive", control="priority", interval=0.1, horizon=0.5)
    env.step(np.zeros(4))
    fork = env.fork(0)
    for each in (fork, env):
        assert [each.step(np.zeros(4))[3] for _ in range(4)] == [False, False, False, True]


def test_a_fork_has_its_own_copy_of_a_subclasss_attributes():
    class Logging(QueueEnv):
        def step(self, action):
            self.log.append(action)
            return super().step(action)

    env = Logging("small")
    env.log = []
    env.reset(seed=0)
    fork = env.fork(0)
    fork.step(0)
    assert (env.log, fork.log, type(fork)) == ([], [0], Logging)


def test_the_state_is_what_the_observation_scales():
    env = made("contact-center")
    layout, elapsed = env._episodes.simulation.layout, 0
    for _ in range(3000):
        seen, *_, info = env.step(int(env.action_masks().argmax()))
        elapsed += info["elapsed"]
    state, decoded = env.state, layout.decode(seen[None])
    assert state.time == pytest.approx(elapsed) and state.busy.sum() > 0
    assert (state.queue == decoded.queue).all() and (state.busy == decoded.busy).all()
    assert state.wait == pytest.approx(decoded.wait[0], abs=1e-3)
    sizes = env.scenario.pool_sizes[state.period]
    assert (state.free == sizes - np.bincount(env.scenario.skills.pool, state.busy)).all()
    batch = gymnasium.make_vec("mcq_gym/Small-v1", 2)
    batch.reset(seed=0)
    assert [each.busy.sum() for each in batch.get_attr("state")] == [5, 5]


def test_a_rollout_costs_what_stepping_a_fork_costs():
    env = made("emergency-department", reward="cost")
    trace(env)
    agent = m.make_agent("gcmu", env)
    costs = m.rollout_costs(env, agent, horizon=0.2, futures=300, seed=0)
    assert (np.isfinite(costs).all(axis=1) == env.action_masks()).all()
    assert np.array_equal(costs, m.rollout_costs(env, "gcmu", horizon=0.2, futures=300, seed=0))
    stepped = []
    for seed in range(60):
        fork, total, truncated, action = env.fork(seed), 0, False, 4
        fork.horizon = env.state.time + 0.2
        while not truncated:
            seen, reward, _, truncated, _ = fork.step(action)
            total, action = total - reward, agent.predict(seen)[0]
        stepped.append(total)
    assert stats.ttest_ind(stepped, costs[4]).pvalue > 1e-3
    assert np.std(costs[4] - costs[3]) < 0.5 * np.std(costs[4])


def test_rollouts_beat_gcmu_on_reserve_and_not_the_optimum():
    """The costs are too noisy for a short run to show the gain, so the planner's first choice in
    each state is costed exactly. A planner that saw the true future would halve the optimum.
    """
    agent, optimal = m.make_agent("gcmu", "reserve"), m.make_agent("optimal", "reserve")
    chosen = {}

    def planner(env, seen, step):
        costs = m.rollout_costs(env, agent, horizon=3, futures=48, seed=step)
        chosen.setdefault(
            (*env.unwrapped.state.busy, *env.unwrapped.state.queue),
            action := costs.mean(axis=1).argmin(),
        )
        return action

    def cost(choose, seed):
        env = gymnasium.make("mcq_gym/Reserve-v0", horizon=50)
        seen, total = env.reset(seed=seed)[0], 0
        for step in itertools.count(seed * 10**6):
            seen, _, _, truncated, info = env.step(choose(env, seen, step))
            total += info["cost"]
            if truncated:
                return total

    planned = [cost(planner, seed) for seed in range(12)]
    best = [cost(lambda _, seen, __: optimal.predict(seen)[0], seed) for seed in range(12)]
    assert stats.ttest_rel(planned, best, alternative="less").pvalue > 0.05
    counts = np.indices(shape := (6, 6, 30, 30)).reshape(4, -1).T
    table = agent.choose_from_counts(counts[:, :2], counts[:, 2:]).reshape(shape)
    table[tuple(np.transpose(list(chosen)))] = list(chosen.values())
    kept = RuleAgent(agent.scenario, lookup_rule(agent.scenario, table), "counts")
    assert m.exact_cost("reserve", kept) < 0.9 * 3.72384


def test_planning_refuses_what_it_cannot_do():
    with pytest.raises(m.InputError, match="Call `reset` first"):
        QueueEnv("small").fork(0)
    with pytest.raises(m.InputError, match="Call `reset` first"):
        m.rollout_costs(QueueEnv("small"), "gcmu", horizon=1)
    with pytest.raises(m.InputError, match="no list of actions"):
        m.rollout_costs(made("small", control="priority"), "gcmu", horizon=1)
    with pytest.raises(m.InputError, match="cannot run inside"):
        m.rollout_costs(made("small"), lambda observation: 0, horizon=1)
    with pytest.raises(m.InputError, match="was made for"):
        m.rollout_costs(made("small"), m.make_agent("gcmu", "reserve"), horizon=1)
    with pytest.raises(m.InputError, match="the limit is 8 GB"):
        m.rollout_costs(made("emergency-department"), "gcmu", horizon=1, futures=10**6)
