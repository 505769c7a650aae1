"""Stable-Baselines3 models and torch networks: live, saved, normalised, wrapped and compiled."""

import itertools
import json
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from plain_loop import DESK, DESK_FILE, HORIZON, KEYS, environment, loop, scored

import mcq_gym
from mcq_gym import InputError, make_agent, save_policy

sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")
torch, yaml = pytest.importorskip("torch"), pytest.importorskip("yaml")
nn, vec_env = torch.nn, sb3.common.vec_env

pytestmark = pytest.mark.filterwarnings(
    "error::mcq_gym.PolicyWarning", "ignore:.*which version it was made for"
)

STORED = Path(__file__).with_name("desk.format-2.npz")
QUICK = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}


def lively(network):
    """With weights large enough that its choices follow what it sees."""
    torch.manual_seed(1)
    for weights in getattr(network, "policy", network).parameters():
        nn.init.normal_(weights, std=(weights.ndim > 1) * 3 / weights.shape[-1] ** 0.5)
    return network


def by_predict(model, prepare=lambda seen: seen):
    def policy(seen, mask):
        masks = {"action_masks": mask} if isinstance(model, contrib.MaskablePPO) else {}
        return model.predict(prepare(seen), deterministic=True, **masks)[0]

    return lambda: policy


def by_scores(network):
    def policy(seen, mask):
        return np.where(mask, network(torch.tensor(seen)).detach(), -np.inf).argmax()

    return lambda: policy


def normalised(algorithm=contrib.MaskablePPO, version=1, **settings):
    envs = vec_env.VecNormalize(mcq_gym.make_sb3_vec_env(DESK, 2, version=version), clip_obs=3)
    return lively(algorithm("MlpPolicy", envs, seed=0, **settings or QUICK).learn(64)), envs


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize("algorithm", [contrib.MaskablePPO, sb3.PPO, sb3.A2C, sb3.DQN])
def test_a_plain_model_runs_in_the_engine_on_its_own_version(algorithm, version, tmp_path):
    model = lively(algorithm("MlpPolicy", environment(version), seed=0))
    model.save(tmp_path / "model")
    expected = loop(environment(version), by_predict(model))
    for policy in (model, model.policy, tmp_path / "model.zip"):
        agent = make_agent(policy, environment(1 - version))
        assert (agent.compiled, agent.version) == (True, version)
    assert scored(agent) == expected


@pytest.mark.parametrize(("name", "horizon"), [("shared-line", 20), ("call-center", 1.2)])
def test_the_engine_follows_pools_hold_and_schedules(name, horizon):
    env = environment(scenario=name, horizon=horizon)
    model = lively(contrib.MaskablePPO("MlpPolicy", env, policy_kwargs={"net_arch": [70, 9]}))
    assert make_agent(model, name).compiled
    assert scored(model, name, horizon=horizon) == loop(env, by_predict(model))


class Contrary(sb3.common.policies.ActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent_pi):
        return self.action_dist.proba_distribution(-self.action_net(latent_pi))


@pytest.mark.parametrize(
    "make",
    [
        lambda env: sb3.PPO(Contrary, env),
        lambda env: sb3.PPO("MlpPolicy", env, policy_kwargs={"activation_fn": nn.ELU}),
        lambda env: contrib.QRDQN("MlpPolicy", env, policy_kwargs={"n_quantiles": 3}),
    ],
)
def test_any_other_model_is_asked_in_python(make):
    model = lively(make(environment()))
    agent = make_agent(model, DESK)
    assert agent.batched and not agent.compiled
    assert scored(agent) == loop(environment(), by_predict(model))


def test_a_model_that_only_looks_plain_fails_the_check():
    model = lively(sb3.PPO("MlpPolicy", environment()))
    head = model.policy.action_net
    head.forward = lambda latent: -nn.Linear.forward(head, latent)
    assert not make_agent(model, DESK).compiled
    assert scored(model) == loop(environment(), by_predict(model))


def test_an_agent_follows_its_model_as_that_learns():
    model = sb3.PPO("MlpPolicy", environment())
    agent = make_agent(model, DESK)
    assert scored(agent) != scored(lively(model)) == scored(agent)


@pytest.mark.parametrize(
    ("middle", "compiled"),
    [([nn.ReLU(), nn.Dropout()], True), ([nn.Tanh()], True), ([nn.LeakyReLU()], False)],
)
def test_a_sequential_gives_scores(middle, compiled):
    network = lively(nn.Sequential(nn.Linear(9, 20), *middle, nn.Linear(20, 3), nn.Softmax(-1)))
    agent = make_agent(network, environment())
    assert agent.compiled == compiled and network.training
    assert scored(agent) == loop(environment(), by_scores(network.eval()))
    with pytest.warns(UserWarning, match="does not say which version"):
        make_agent(network, DESK)


def test_a_module_with_a_memory_is_reset_for_each_run():
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell, self.state = nn.GRUCell(9, 3), None

        def reset(self):
            self.state = None

        def forward(self, seen):
            self.state = self.cell(seen.reshape(-1, 9), self.state).detach()
            return self.state

    def new_policy():
        network.reset()
        return by_scores(network)()

    network = lively(Recurrent())
    expected = loop(environment(), new_policy)
    assert scored(make_agent(network, environment())) == expected


def test_a_module_that_gives_no_scores_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="give a function"):
        make_agent(nn.LSTM(9, 3), environment())


@pytest.mark.parametrize("style", [True, "tianshou"])
def test_the_mask_may_be_in_the_observation(style, tmp_path):
    env = environment(mask_in_observation=style)
    model = lively(contrib.MaskablePPO("MultiInputPolicy", env))
    model.save(tmp_path / "model")
    assert scored(tmp_path) == loop(env, by_predict(model))


@pytest.mark.parametrize(
    ("algorithm", "settings"), [(contrib.MaskablePPO, {}), (sb3.DQN, {"buffer_size": 99})]
)
def test_statistics_are_found_or_given_or_missed_aloud(algorithm, settings, tmp_path):
    model, envs = normalised(algorithm, **settings)
    expected = loop(environment(), by_predict(model, envs.normalize_obs))
    assert make_agent(model, DESK).compiled
    assert scored(model) == expected
    model.save(path := tmp_path / "model.zip")
    loaded = algorithm.load(path)
    for bare in (loaded, path):
        with pytest.raises(InputError, match=r"statistics are missing.*normalize="):
            make_agent(bare, DESK)
    envs.save(tmp_path / "stats.pkl")
    assert scored(path) == scored(make_agent(loaded, envs)) == expected
    assert scored(make_agent(loaded, DESK, normalize=tmp_path / "stats.pkl")) == expected
    assert scored(f"{path}:normalize=false") == loop(environment(), by_predict(model)) != expected


def test_a_function_around_a_normalised_model_is_warned_of_unless_it_normalises():
    model, envs = normalised()

    def raw(seen, mask):
        return model.predict(seen, action_masks=mask, deterministic=True)

    for policy in (raw, model.predict):
        with pytest.warns(UserWarning, match="holds a model that was trained on normalised"):
            make_agent(policy, DESK)
    given = make_agent(raw, DESK, normalize=envs), make_agent(raw, envs)
    for policy in (*given, lambda seen, mask: raw(envs.normalize_obs(seen), mask)):
        assert scored(policy) == scored(model)


def test_each_checkpoint_finds_its_own_statistics(tmp_path):
    model, envs = normalised()
    expected = {}
    for name, file in [("rl_64_steps", "rl_vecnormalize_64_steps"), ("first", "a"), ("last", "b")]:
        model.save(tmp_path / name)
        envs.save(tmp_path / f"{file}.pkl")
        expected[name] = scored(model)
        model.learn(64, reset_num_timesteps=False)
    for name, costs in expected.items():
        assert scored(tmp_path / f"{name}.zip") == costs
    model.save(tmp_path / "later")
    with pytest.raises(InputError, match="several VecNormalize files"):
        make_agent(tmp_path / "later.zip", DESK)
    with pytest.raises(InputError, match="several models"):
        make_agent(tmp_path, DESK)


def test_weaker_signs_give_warnings(tmp_path):
    model, _ = normalised()
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="trained under a VecNormalize"):
        make_agent(type(model).load(tmp_path / "model", environment()), DESK)
    fresh = vec_env.VecNormalize(mcq_gym.make_sb3_vec_env(DESK, version=1))
    with pytest.warns(UserWarning, match="wrapper is new"):
        make_agent(type(model).load(tmp_path / "model"), fresh)
    squared = gym.wrappers.TransformObservation(environment(), np.square, None)
    sb3.PPO("MlpPolicy", squared, **QUICK).learn(32).save(tmp_path / "model")
    with pytest.warns(UserWarning, match="same wrappers"):
        make_agent(tmp_path, DESK)


def test_normalize_observation_is_frozen_and_its_loss_is_noticed(tmp_path):
    env = gym.wrappers.NormalizeObservation(environment())
    model = lively(sb3.PPO("MlpPolicy", env, **QUICK).learn(64))
    model.save(tmp_path / "model")
    loaded, by_model = sb3.PPO.load(tmp_path / "model"), scored(model)
    with pytest.raises(InputError, match="NormalizeObservation, and the statistics are missing"):
        make_agent(loaded, DESK)
    with pytest.raises(InputError, match="Give version="):
        make_agent(loaded, DESK, normalize=env.obs_rms)
    clipped = gym.wrappers.TransformObservation(env, lambda seen: seen.clip(-1, 1), None)
    given = [scored(make_agent(loaded, each)) for each in (env, clipped)]
    env.update_running_mean = False
    assert by_model == given[0] == scored(make_agent(loaded, DESK, normalize=env))
    assert given == [loop(each, by_predict(model)) for each in (env, clipped)]


def test_a_recurrent_model_starts_each_run_afresh():
    settings = {"lstm_hidden_size": 8, "net_arch": []}
    model = lively(contrib.RecurrentPPO("MlpLstmPolicy", environment(), policy_kwargs=settings))

    def new_policy():
        state = None

        def policy(seen, mask):
            nonlocal state
            action, state = model.predict(seen, state, deterministic=True)
            return action

        return policy

    expected = loop(environment(), new_policy)
    assert scored(model) == expected != scored(make_agent(by_predict(model)(), environment()))
    agent = make_agent(model, environment())

    def by_agent():
        starts = iter([True])
        return lambda seen, _: agent.predict(seen, episode_start=next(starts, False))[0]

    assert loop(environment(), by_agent).expected == expected


def stacking(model, envs):
    def new_policy():
        frames = np.zeros(18, np.float32)

        def policy(seen, mask):
            frames[:] = *frames[9:], *envs.normalize_obs(seen)
            return by_predict(model)()(frames, mask)

        return policy

    return new_policy


def test_a_stack_of_normalised_frames_from_memory_and_from_rl_zoo(tmp_path):
    delayed = {"wrapper_class": gym.wrappers.DelayObservation, "wrapper_kwargs": {"delay": 2}}
    copies = sb3.common.env_util.make_vec_env(environment, 3, monitor_dir=tmp_path, **delayed)
    envs = vec_env.VecNormalize(copies)
    model = contrib.MaskablePPO("MlpPolicy", vec_env.VecFrameStack(envs, 2), **QUICK).learn(96)
    expected = loop(gym.wrappers.DelayObservation(environment(), 2), stacking(lively(model), envs))
    seen, logged = envs.obs_rms.count, (tmp_path / "0.monitor.csv").read_text()
    assert scored(model) == expected
    assert scored(cloudpickle.loads(cloudpickle.dumps(make_agent(model, DESK)))) == expected
    assert envs.training and envs.obs_rms.count == seen
    assert (tmp_path / "0.monitor.csv").read_text() == logged

    for name in ("mcq_gym-Mixed-v1", "best_model"):
        model.save(tmp_path / name)
    with pytest.raises(InputError, match=r"other spaces.*same wrappers"):
        make_agent(tmp_path / "best_model.zip", DESK)
    (records := tmp_path / "mcq_gym-Mixed-v1").mkdir()
    envs.save(records / "vecnormalize.pkl")
    wrappers = [{"gymnasium.wrappers.DelayObservation": {"delay": 2}}]
    config = OrderedDict(env_wrapper=wrappers, frame_stack=2, normalize=True, net=(nn.ReLU, 3))
    (records / "config.yml").write_text(yaml.dump(config))
    (records / "args.yml").write_text(
        yaml.dump(OrderedDict(env="mcq_gym/Mixed-v1", env_kwargs=None))
    )
    assert scored(tmp_path) == expected


def test_an_action_masker_costs_speed_only_if_it_has_masks_of_its_own():
    def without_the_first(env):
        mask = env.unwrapped.action_masks()
        return mask & (np.arange(3) > 0)

    for masks, compiled in [
        (lambda e: e.unwrapped.action_masks(), True),
        (without_the_first, False),
    ]:
        env = pytest.importorskip("sb3_contrib.common.wrappers").ActionMasker(environment(), masks)
        model = lively(contrib.MaskablePPO("MlpPolicy", env))
        assert make_agent(model, DESK).compiled == compiled
        own = by_predict(model)()
        assert scored(model) == loop(env, lambda: lambda seen, _: own(seen, env.action_masks()))  # noqa: B023


def test_drawn_actions_have_the_models_own_chances():
    env = environment()
    seen, mask = np.tile(env.reset(seed=0)[0], (20_000, 1)), np.array([1, 0, 1])
    actor, critic = lively(contrib.MaskablePPO("MlpPolicy", env)), sb3.DQN("MlpPolicy", env)
    critic.exploration_rate = 0.3
    spread = actor.policy.get_distribution(torch.tensor(seen[:1]), mask[None]).distribution
    greedy = 0.1 + 0.7 * np.eye(3)[critic.predict(seen[0], deterministic=True)[0]]
    for model, chances in [(actor, spread.probs[0].detach().numpy()), (critic, greedy)]:
        agent = make_agent(model, env, deterministic=False)
        drawn, _ = agent.predict(seen, action_masks=np.tile(mask, (len(seen), 1)))
        errors = np.sqrt(chances * (1 - chances) / len(seen))
        assert (abs(np.bincount(drawn, minlength=3) / len(seen) - chances) <= 4 * errors).all()
        assert scored(agent, runs=5)[:3] == scored(agent) != scored(model)


def test_a_model_that_draws_its_own_actions_is_seeded_for_each_run():
    env, keys = environment(control="allocation", interval=0.25), iter(KEYS)
    model = sb3.SAC("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [8]})

    def seeded():
        torch.manual_seed(next(keys))
        return lambda seen, _: model.predict(seen)[0]

    before = torch.get_rng_state()
    costs = scored(make_agent(model, DESK, deterministic=False))
    assert torch.equal(before, torch.get_rng_state())
    assert costs == loop(env, seeded)


def test_a_saved_allocating_model_keeps_its_interval_or_asks_for_it(tmp_path):
    env = environment(control="allocation", interval=0.25)
    model = lively(sb3.PPO("MlpPolicy", env))
    model.save(path := tmp_path / "model.zip")
    expected = loop(env, by_predict(model))
    assert scored(model) == expected and scored(sb3.PPO.load(path)) == expected
    del model.action_space.interval
    model.save(path)
    with pytest.warns(UserWarning, match="at which interval"):
        assert scored(path) != expected
    assert scored(f"{path}:interval=0.25") == expected


def test_a_model_from_another_scenario_or_version_is_refused():
    model = sb3.PPO("MlpPolicy", environment())
    with pytest.raises(InputError, match="trained on other spaces"):
        make_agent(model, "small")
    with pytest.raises(InputError, match="trained on -v1"):
        make_agent(model, DESK, version=0)


def test_a_saved_network_scores_the_same_without_torch(tmp_path):
    model, _ = normalised()
    save_policy(agent := make_agent(model, DESK), path := tmp_path / "policy")
    program = (
        "import sys, mcq_gym; sys.modules['torch'] = None; "
        "print(mcq_gym.benchmark(sys.argv[2], "
        f"sys.argv[1], runs=3, horizon={HORIZON}, warmup=0)[0].costs.tolist())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", program, path, DESK_FILE]
    )
    assert json.loads(printed) == scored(agent)
    with pytest.raises(InputError, match="already exists"):
        save_policy(agent, path)
    with pytest.raises(InputError, match="cannot be saved"):
        save_policy(make_agent(lambda _: 0, environment()), tmp_path / "other.npz")


def test_a_file_of_format_2_is_the_network_that_its_arrays_spell():
    with np.load(STORED) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    assert (header["format"], header["version"]) == (2, 1)
    assert header["layers"] == {"activations": ["tanh", "identity"], "clip": 3.0, "masked": True}

    def policy(seen, mask):
        inputs = np.clip((seen - arrays["mean"]) / arrays["spread"], -3, 3)
        hidden = np.tanh(arrays["weight_0"] @ inputs + arrays["bias_0"])
        return np.where(mask, arrays["weight_1"] @ hidden + arrays["bias_1"], -np.inf).argmax()

    assert scored(STORED) == loop(environment(), lambda: policy)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spread": np.zeros(9)}, "out of range"),
        ({"bias_0": np.full(8, np.nan)}, "out of range"),
        ({"weight_1": np.zeros((3, 7))}, "do not fit"),
        ({"mean": np.zeros(2)}, "do not fit"),
        ({"weight_0": np.array(["a"])}, "damaged"),
    ],
)
def test_damaged_layers_are_refused(changes, message, tmp_path):
    with np.load(STORED) as file:
        np.savez(tmp_path / "policy.npz", **dict(file) | changes)
    with pytest.raises(InputError, match=message):
        make_agent(tmp_path, DESK)


@pytest.mark.parametrize(("middle", "compiled"), [(nn.Tanh, True), (nn.ELU, False)])
def test_a_softmax_over_the_first_axis_never_mixes_the_runs(middle, compiled):
    network = lively(nn.Sequential(nn.Linear(9, 8), middle(), nn.Linear(8, 3), nn.Softmax(dim=0)))
    agent = make_agent(network, environment())
    assert agent.compiled == compiled
    assert scored(agent, runs=8)[:3] == loop(environment(), by_scores(network))


def test_a_bare_module_in_the_suite_is_told_that_it_gets_v0():
    space = gym.make("mcq_gym/Reserve-v1")
    network = nn.Sequential(nn.Linear(space.observation_space.shape[0], space.action_space.n))
    result = mcq_gym.score_suite({"mine": lively(network)}, tasks=["reserve"])
    assert any(line.startswith("mine") and "-v0" in line for line in result.warnings)


def test_shares_from_a_softmax_are_taken_as_they_are():
    env = environment(control="allocation", interval=0.1)
    network = lively(nn.Sequential(nn.Linear(9, 3), nn.Softmax(dim=0)))
    expected = loop(env, lambda: lambda seen, _: network(torch.tensor(seen)).detach().numpy())
    assert scored(make_agent(network, env)) == expected


def test_a_bfloat16_module_gets_a_score():
    network = lively(nn.Sequential(nn.Linear(9, 8), nn.ReLU(), nn.Linear(8, 3))).bfloat16()
    expected = loop(environment(), by_scores(lambda seen: network(seen.bfloat16()).float()))
    assert scored(make_agent(network, environment())) == expected


def test_an_agent_follows_the_statistics_as_it_follows_the_weights(tmp_path):
    model, envs = normalised()
    model.save(tmp_path / "model")
    agent, loaded = make_agent(model, DESK), type(model).load(tmp_path / "model")
    checkpoint = make_agent(loaded, DESK, normalize=envs)
    before = scored(agent)
    envs.obs_rms.update(np.full((99, 9), 2.0))
    model.learn(64, reset_num_timesteps=False)
    expected = loop(environment(), by_predict(model, envs.normalize_obs))
    assert scored(agent) == expected != before == scored(checkpoint)
    assert scored(cloudpickle.loads(cloudpickle.dumps(agent))) == expected


@pytest.mark.parametrize(
    ("algorithm", "settings", "every"),
    [
        (sb3.PPO, {"n_steps": 5, "batch_size": 5}, 5),
        (sb3.PPO, {"sde_sample_freq": 2}, 2),
        (sb3.SAC, {"train_freq": 3, "buffer_size": 9}, 3),
    ],
)
def test_state_dependent_noise_is_drawn_as_in_training(algorithm, settings, every, tmp_path):
    env, keys = environment(control="allocation", interval=0.1), iter(KEYS)
    model = algorithm("MlpPolicy", env, use_sde=True, policy_kwargs={"net_arch": [8]}, **settings)
    model.save(tmp_path / "model")

    def new_policy():
        torch.manual_seed(next(keys))
        steps = itertools.count()

        def policy(seen, mask):
            if not next(steps) % every:
                model.policy.reset_noise(1)
            return model.predict(seen)[0]

        return policy

    expected = loop(env, new_policy)
    assert scored(f"{tmp_path / 'model.zip'}:deterministic=false") == expected
    assert scored(make_agent(model, env, deterministic=False)) == expected


def test_a_quantile_network_explores_at_its_last_rate():
    model = lively(contrib.QRDQN("MlpPolicy", environment(), policy_kwargs={"n_quantiles": 3}))
    model.exploration_rate = 0.5
    assert scored(make_agent(model, DESK, deterministic=False)) != scored(model)


def test_a_factory_may_build_a_model():
    model = lively(contrib.MaskablePPO("MlpPolicy", environment()))
    assert scored(make_agent(lambda: model, DESK, factory=True)) == scored(model)
