"""The cost of every form of a user's policy that the manual of 610a221 lists."""

import itertools
import random
import tempfile
from collections import OrderedDict
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from released.behaviour import TESTS, measured

import mcq_gym as m

DESK = m.load_scenario(TESTS / "policies" / "desk.toml")
HORIZON = 1.2


def environment(version=1, **settings):
    return gym.make(f"mcq_gym/Queue-v{version}", scenario=DESK, **settings)


def costs(policies, env=None):
    return measured(env or environment(), policies, HORIZON)


def longest(observation, mask):
    return np.where(mask, observation[..., :3], -np.inf).argmax(axis=-1)


class Predicts:
    def predict(self, observations, action_masks=None):
        return longest(-observations, action_masks), None


class PredictsOne:
    def predict(self, observation, mask):
        return int(max(np.flatnonzero(mask), key=lambda kind: observation[3 + kind]))


class WithState:
    def predict(self, observations, state=None, episode_start=None, deterministic=False):
        turns = np.zeros(len(observations), int) if episode_start.all() else state + 1
        return turns % 3, turns


class WithReset:
    turn = 41

    def reset(self):
        self.turn = 0

    def __call__(self, observation):
        self.turn += 2
        return self.turn % 3


def functions():
    turns, generator = itertools.cycle([0, 2, 1, 1]), np.random.default_rng(4)
    rule = m.make_agent("gcmu", environment())
    return costs(
        {
            "mask": longest,
            "no mask": lambda observation: observation[:3].argmin(),
            "info": lambda observation, info: longest(observation[3:], info["action_mask"]),
            "batched": m.make_agent(longest, environment(), batched=True),
            "predict": Predicts(),
            "predict one": PredictsOne(),
            "state": WithState(),
            "reset": WithReset(),
            "closure": lambda _: next(turns),
            "own generator": lambda _, mask: generator.choice(np.flatnonzero(mask)),
            "numpy's stream": lambda _, mask: np.random.choice(np.flatnonzero(mask)),
            "random's stream": lambda _, mask: random.choice(np.flatnonzero(mask).tolist()),
            "holds an agent": lambda seen: rule.predict(seen)[0],
            "index of skills": m.make_agent("index", DESK, index=lambda c, queue, skill: queue),
            "policy file": TESTS / "policies" / "desk.format-2.npz",
        }
    )


def with_only_a_scenario():
    rule = m.make_agent("gcmu", environment())
    policies = {
        "function": lambda seen, mask: longest(seen > 0.2, mask),
        "version": m.make_agent(lambda seen, mask: longest(seen > 0.2, mask), DESK, version=1),
        "holds an agent": lambda seen: rule.predict(seen)[0],
    }
    return costs(policies, DESK)


def settings():
    steps = itertools.count()
    made = {
        "servers": (lambda seen, mask: longest(-seen[3:], mask), {"observe": "servers"}),
        "mask": (
            lambda seen: longest(seen["obs"], seen["mask"]),
            {"mask_in_observation": "tianshou"},
        ),
        "allocation": (
            lambda seen: np.sin(next(steps) + seen[:3]),
            {"control": "allocation", "interval": 0.1},
        ),
    }
    agents = {name: m.make_agent(f, environment(**given)) for name, (f, given) in made.items()}
    return costs(agents, DESK)


def wrappers():
    w = gym.wrappers
    batch = gym.make_vec("mcq_gym/Queue-v1", 2, scenario=DESK)
    made = {
        "frames": (longest, w.FlattenObservation(w.FrameStackObservation(environment(), 3))),
        "delay": (longest, w.DelayObservation(environment(), 5)),
        "actions": (longest, w.TransformAction(environment(), lambda action: 2 - action, None)),
        "limit": (WithReset(), w.TimeAwareObservation(w.TimeLimit(environment(), 4))),
        "vector": (longest, w.vector.TransformObservation(batch, lambda seen: seen[:, ::-1])),
    }
    agents = {name: m.make_agent(policy, env) for name, (policy, env) in made.items()}
    agents["batched"] = m.make_agent(*made["delay"], batched=True)
    return costs(agents, DESK)


def scripted(network):
    """With weights that no library's generator has a say in."""
    torch = pytest.importorskip("torch")
    for place, weights in enumerate(getattr(network, "policy", network).parameters()):
        phases = place + 12.9898 * np.arange(weights.numel()).reshape(weights.shape) ** 2
        spread = 3 / weights.shape[-1] ** 0.5 if weights.ndim > 1 else 0.1
        weights.data = torch.tensor(spread * np.sin(phases), dtype=weights.dtype)
    return network


def modules():
    nn = pytest.importorskip("torch").nn

    def network(*middle):
        return scripted(nn.Sequential(nn.Linear(9, 12), *middle, nn.Linear(12, 3)))

    plain, other = network(nn.Tanh()), network(nn.ELU(), nn.Dropout())
    policies = {
        "plain": plain,
        "other": other,
        "softmax": nn.Sequential(plain, nn.Softmax(-1)),
        "bare": m.make_agent(plain, DESK),
        "plain, drawn": m.make_agent(plain, environment(), deterministic=False),
        "other, drawn": m.make_agent(other, environment(), deterministic=False),
    }
    return costs(policies, environment())


def models():
    sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")
    small = {"policy_kwargs": {"net_arch": [8]}}
    shares = environment(control="allocation", interval=0.25)
    made = {
        "PPO": sb3.PPO("MlpPolicy", environment(0), **small),
        "MaskablePPO": contrib.MaskablePPO("MlpPolicy", environment(), **small),
        "DQN": sb3.DQN("MlpPolicy", environment(), buffer_size=9, **small),
        "dict": contrib.MaskablePPO(
            "MultiInputPolicy", environment(mask_in_observation=True), **small
        ),
        "recurrent": contrib.RecurrentPPO(
            "MlpLstmPolicy", environment(), policy_kwargs={"lstm_hidden_size": 4, "net_arch": []}
        ),
        "SAC": sb3.SAC("MlpPolicy", shares, buffer_size=9, **small),
    }
    made["DQN"].exploration_rate = 0.3
    policies = {name: scripted(model) for name, model in made.items()}
    for name in ("PPO", "MaskablePPO", "DQN", "SAC"):
        policies[f"{name}, drawn"] = m.make_agent(made[name], DESK, deterministic=False)
    return costs(policies, DESK)


def saved_models():
    sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")
    vec_env, yaml = sb3.common.vec_env, pytest.importorskip("yaml")
    envs = vec_env.VecNormalize(m.make_sb3_vec_env(DESK, 2, version=1), clip_obs=3)
    envs.obs_rms.mean, envs.obs_rms.var = np.sin(np.arange(9)), 1.5 + np.cos(np.arange(9))
    make = partial(contrib.MaskablePPO, "MlpPolicy", policy_kwargs={"net_arch": [8]})
    model, stacked = scripted(make(envs)), scripted(make(vec_env.VecFrameStack(envs, 2)))
    with tempfile.TemporaryDirectory() as name:
        path, zoo = Path(name, "model.zip"), Path(name, "zoo", "mcq_gym-Queue-v1")
        zoo.mkdir(parents=True)
        model.save(path)
        stacked.save(zoo.with_suffix(".zip"))
        envs.save(path.with_name("model_vecnormalize.pkl"))
        envs.save(zoo / "vecnormalize.pkl")
        (zoo / "config.yml").write_text(yaml.dump(OrderedDict(frame_stack=2, normalize=True)))
        (zoo / "args.yml").write_text(yaml.dump(OrderedDict(env="mcq_gym/Queue-v1")))
        m.save_policy(m.make_agent(model, DESK), path.with_name("saved.npz"))
        policies = {
            "normalised": model,
            "frames": stacked,
            "zip": path,
            "zip with options": f"{path}:deterministic=false,normalize=false",
            "normalize": m.make_agent(contrib.MaskablePPO.load(path), DESK, normalize=envs),
            "zoo": zoo.parent,
            "save_policy": path.with_name("saved.npz"),
        }
        return costs(policies, DESK)


FIGURES = {
    f"policies, {make.__name__}": make
    for make in (functions, with_only_a_scenario, settings, wrappers, modules, models, saved_models)
}
