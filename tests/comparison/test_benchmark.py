import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import mcq_gym
from mcq_gym import CustomerClass, Exponential, InputError, PowerCost, Scenario, benchmark
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.intervals import mean_and_half_width
from mcq_gym.measurement.seeds import run_seeds

pytestmark = pytest.mark.filterwarnings("error", "ignore::mcq_gym.measurement.drift.DriftWarning")

SHORT = {"runs": 6, "horizon": 200, "warmup": 40}


def customers(name="a", rate=1.0, service=1.0, patience=1.0, **rest):
    return CustomerClass(
        name,
        arrival_rate=rate,
        service=Exponential(mean=service),
        patience=Exponential(mean=patience) if isinstance(patience, float) else patience,
        **{"holding_cost": PowerCost(coef=1)} | rest,
    )


def said(result):
    return " ".join(str(result).split())


def test_class_figures_match_the_birth_and_death_chain():
    rate, service, patience, servers = 5.0, 1.0, 2.0, 4
    present = np.arange(200)
    busy, queue = np.minimum(present, servers), np.maximum(present - servers, 0)
    shares = np.cumprod([1, *(rate / (busy / service + queue / patience)[1:])])
    shares /= shares.sum()
    system = Scenario(
        servers=servers, classes=[customers("a", rate, service, patience, abandon_penalty=3)]
    )
    policy = benchmark(system, ["fcfs"], runs=20, horizon=5000, warmup=1000)[0]
    (found,) = policy.classes
    waiting = shares @ queue
    assert policy.cost == pytest.approx(waiting * (1 + 3 / patience), abs=2 * policy.cost_ci)
    assert found.queue == pytest.approx(waiting, abs=2 * found.queue_ci)
    assert found.busy == pytest.approx(shares @ busy, abs=2 * found.busy_ci)
    close = 2 * found.queue_ci / found.queue
    assert close < 0.03
    assert found.p_wait == pytest.approx(shares[servers:].sum(), rel=close)
    assert found.p_abandon == pytest.approx(waiting / patience / rate, rel=close)
    assert found.mean_wait == pytest.approx(waiting / rate, rel=close)
    assert policy.events == pytest.approx(2 * rate * 5000 * 20, rel=0.01)


def test_only_the_time_after_the_warmup_counts():
    # Arrivals at 1, 2, 3, … and a service that outlasts the run: Q(t) = floor(t) − 1.
    line = CustomerClass(
        "a",
        arrival_rate=1,
        interarrival=mcq_gym.Deterministic(mean=1),
        service=mcq_gym.Deterministic(mean=100),
        patience=mcq_gym.Deterministic(mean=50),
        holding_cost=PowerCost(coef=1, power=2),
    )
    with pytest.warns(DriftWarning):
        result = benchmark(Scenario(servers=1, classes=[line]), "fcfs", horizon=10, warmup=2)
    assert result[0].classes[0].queue == pytest.approx(np.arange(1, 9).mean())
    assert result[0].cost == pytest.approx((np.arange(1, 9) ** 2).mean())


def test_intervals_and_paired_differences_are_students():
    result = benchmark("small", ["gcmu", "priority", "target"], **SHORT)
    assert [policy.name for policy in result] == ["gcmu", "priority", "target"]
    assert result.reference is result["priority"]
    for policy in result:
        low, high = stats.ttest_1samp(policy.costs, 0).confidence_interval()
        assert (policy.cost - policy.cost_ci, policy.cost + policy.cost_ci) == pytest.approx(
            (low, high)
        )
        assert policy.gap == pytest.approx(policy.cost / 9.45325 - 1, abs=1e-5)
        assert policy.exact_gap == pytest.approx(policy.cost / 17.20254 - 1, abs=1e-5)
    mean, ci = result.difference("gcmu", "target")
    paired = stats.ttest_rel(result["gcmu"].costs, result["target"].costs).confidence_interval()
    assert (mean - ci, mean + ci) == pytest.approx(tuple(paired))
    assert result.difference("gcmu") == result.difference(0, "priority")


def test_intervals_cover_the_exact_cost_as_often_as_they_claim():
    costs = benchmark("small", "priority", runs=1000, horizon=100, warmup=30)[0].costs
    intervals = [mean_and_half_width(five) for five in costs.reshape(200, 5)]
    covered = sum(abs(mean - 17.9109) <= half_width for mean, half_width in intervals)
    assert covered == pytest.approx(190, abs=3 * math.sqrt(200 * 0.95 * 0.05))


def test_a_run_depends_only_on_the_seed_and_its_number():
    alone = benchmark("small", ["fcfs"], **SHORT)["fcfs"].costs
    among = benchmark("small", ["random", "fcfs"], **SHORT | {"runs": 9})["fcfs"].costs
    assert alone.tolist() == among[:6].tolist()
    assert not set(alone) & set(benchmark("small", ["fcfs"], seed=1, **SHORT)["fcfs"].costs)
    assert not set(run_seeds(0, 1000, "benchmark")) & set(run_seeds(0, 1000, "training"))


def test_the_default_lists_each_rule_once_with_the_optimum_where_it_is_cheap():
    result = benchmark("small", **SHORT)
    rules = [p for p in result if p.name not in ("generalist", "learned", "optimal")]
    assert len({p.cost for p in rules}) == len(rules) > 5
    assert [p.cost for p in result] == sorted(p.cost for p in result)
    assert result["hybrid"] is result["gcmuh"] is result["target"]
    assert "Every policy is far above J*" in said(result)
    assert result["optimal"].cost < result["gcmu"].cost

    large = benchmark("emergency-department", runs=2, horizon=30)
    names = {p.name for p in large}
    assert "hybrid" in names
    assert not names & {"gcmuh", "cmu-theta", "optimal"}
    assert large.exact_cost is None
    assert "priority all but starves level-3" in said(
        benchmark("emergency-department", "priority", runs=2, horizon=400, warmup=200)
    )


def test_the_best_paper_rule_is_run_aside_when_none_is_asked_for():
    result = benchmark("small", {"mine": "fcfs"}, **SHORT)
    assert [p.name for p in result] == ["mine"]
    assert result.reference.name == "priority"
    both = benchmark("small", ["fcfs", "priority"], **SHORT)
    assert result.difference("mine") == both.difference("fcfs")


def test_a_repeated_name_is_numbered():
    result = benchmark("small", ["target", "target"], **SHORT)
    assert [p.name for p in result] == ["target", "target (2)"]
    assert result.difference(1, 0) == (0, 0)


def test_a_schedule_defaults_to_one_cycle_from_empty():
    result = benchmark("call-center", "cmu-theta", runs=2)
    assert (result.settings.warmup, result.settings.horizon) == (0, 17)
    assert "only a rough guide" in said(result)


def test_zero_infinite_and_beaten_fluid_costs_are_explained():
    idle = benchmark(Scenario(servers=2, classes=[customers(), customers("b", 0.0)]), **SHORT)
    assert "J* is zero" in said(idle)
    assert [policy.name for policy in idle][1:] == ["generalist"]  # the rules are all one
    assert math.isnan(idle[0].gap)
    assert math.isnan(idle[0].classes[1].p_wait)

    endless = customers("b", 1.0, patience=mcq_gym.Lomax(shape=1, scale=1))
    crowded = Scenario(servers=1, classes=[customers("a", 1.2, urgent=True), endless])
    assert "J* is infinite" in said(benchmark(crowded, "fcfs", **SHORT))

    erlang = customers("a", 120.0, patience=mcq_gym.Erlang(k=2, mean=1))
    beaten = benchmark(Scenario(servers=100, classes=[erlang]), "fcfs", horizon=300)
    assert "gap is negative" in said(beaten)
    assert "not a bound" in said(beaten)


def test_one_run_has_no_interval():
    result = benchmark("small", "target", runs=1, horizon=100)
    assert result[0].cost_ci == math.inf
    assert "One run gives no interval" in said(result)


def test_a_starving_class_is_named_in_a_warning():
    large = mcq_gym.load_scenario("emergency-department").scaled(10)
    with pytest.warns(DriftWarning, match='priority: the cost is still drifting, up .*"level-3"'):
        result = benchmark(large, ["priority", "hybrid"], runs=3, horizon=50, warmup=15)
    assert result["hybrid"].warning is None
    assert "still drifting" in said(result)


def test_starving_a_class_that_costs_nothing_is_warned_of_too():
    free = customers("free", 5.0, patience=None, holding_cost=PowerCost(coef=0))
    system = Scenario(servers=10, classes=[customers("paying", 20.0), free])
    with pytest.warns(DriftWarning, match='number waiting is still drifting.*"free"'):
        benchmark(system, "priority:paying,free", **SHORT)


@pytest.mark.parametrize("runs", [1, 2, 5, 20])
def test_a_settled_system_raises_no_warning(runs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(8):
            benchmark("small", "gcmuh", runs=runs, horizon=400, seed=seed)
    assert not caught


def test_a_result_survives_pickling():
    result = benchmark("small", "target", **SHORT)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"horizon": 10, "warmup": 10}, "warmup .10. must be below horizon"),
        ({"horizon": math.nan}, "horizon must be a finite"),
        ({"horizon": 1e14}, "the limit is"),
        ({"warmup": -1}, "warmup must be at least 0"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"runs": 10**9}, "runs must be at most"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"jobs": 0}, "jobs must be at least 1"),
        ({"executor": 4}, "executor must be"),
        ({"policies": []}, "policies is empty"),
        ({"policies": ["hybird"]}, 'Did you mean "hybrid"'),
        ({"policies": {3: "fcfs"}}, "name must be some text"),
        ({"policies": [lambda _: 7], "horizon": 20}, '^policy "function": (?!policy)'),
    ],
)
def test_bad_input_names_its_cause(given, message):
    with pytest.raises(InputError, match=message):
        benchmark("small", **given)


@pytest.mark.parametrize("own", ["priority:hasty,patient", "hybrid:hasty"])
def test_a_users_own_order_is_not_the_papers(own):
    result = benchmark("small", [own], **SHORT)
    assert not result[own].paper
    assert result.reference.name == "priority"


def test_the_default_shows_a_shipped_tuned_rule_and_never_searches():
    shipped = benchmark("small", **SHORT)
    tuned = shipped["tuned"]
    assert tuned.description in said(shipped)
    assert tuned.spec in str(shipped)
    assert benchmark("small", tuned.spec, **SHORT)[0].costs.tolist() == tuned.costs.tolist()

    own = benchmark(Scenario(servers=2, classes=[customers(), customers("b", 2.0, 0.5)]), **SHORT)
    assert "tuned" not in [policy.name for policy in own]
    assert "--policy tuned" in said(own)
    assert "--policy tuned" not in said(shipped)


def test_an_environment_lends_its_settings_and_wrappers_to_ones_own_policy():
    env = gym.make("mcq_gym/Small-v1", observe="servers")
    shifted = gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape, np.float32)
    env = gym.wrappers.TransformObservation(env, lambda seen: seen + 100, shifted)

    def last_if_shifted(observation, mask):
        return mask.nonzero()[0][-1 if observation.min() > 50 else 0]

    last = mcq_gym.load_scenario("small").class_names[-1]
    policies = [last_if_shifted, f"priority:{last}", "fcfs"]
    mine, order, first_come = benchmark(env, policies, runs=2, horizon=50, target_wait=0.3)
    assert mine.costs == pytest.approx(order.costs)
    assert mine.overall.service_level == order.overall.service_level
    assert first_come.cost == benchmark("small", "fcfs", runs=2, horizon=50)[0].cost
    assert mcq_gym.records(env, last_if_shifted, horizon=50).equals(
        mcq_gym.records("small", f"priority:{last}", horizon=50)
    )
