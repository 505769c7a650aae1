"""Train one policy on many systems with stock PPO, and score it on systems that it never saw.

    python training/shared_ppo.py [--steps N] [--seed S] [--out FILE]

The only part that is ours is the network, whose weights are shared by all the skills' rows.
"""

import argparse

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

import mcq_gym

COLUMNS = 32


class SharedByRows(nn.Module):
    """A priority for each row, and a value from the mean over the rows."""

    def __init__(self, rows):
        super().__init__()
        self.latent_dim_pi, self.latent_dim_vf = rows, 32
        self.actor = nn.Sequential(nn.Linear(COLUMNS, 32), nn.Tanh(), nn.Linear(32, 1))
        self.critic = nn.Sequential(nn.Linear(COLUMNS, 32), nn.Tanh())
        nn.init.zeros_(self.actor[-1].weight)
        nn.init.constant_(self.actor[-1].bias, 0.2)  # at first, hold nothing back

    def forward_actor(self, flat):
        rows = flat.unflatten(1, (-1, COLUMNS))
        return self.actor(rows)[..., 0] * rows.any(dim=2)  # the padding is all zeros

    def forward_critic(self, flat):
        rows = flat.unflatten(1, (-1, COLUMNS))
        real = rows.any(dim=2, keepdim=True)
        return (self.critic(rows) * real).sum(dim=1) / real.sum(dim=1)

    def forward(self, flat):
        return self.forward_actor(flat), self.forward_critic(flat)


class SharedPolicy(ActorCriticPolicy):
    def _build_mlp_extractor(self):
        self.mlp_extractor = SharedByRows(self.action_space.shape[0])

    def _build(self, lr_schedule):
        super()._build(lr_schedule)
        self.action_net = nn.Identity()  # the usual last layer would mix the rows


def train(steps, seed):
    """The actor, as a torch module from a row to its priority."""
    envs = mcq_gym.make_sb3_vec_env(
        "mcq_gym/Random-v1", 32, seeds=range(1000, 1400), servers=(5, 100), control="priority"
    )
    model = PPO(
        SharedPolicy,
        VecNormalize(envs, norm_obs=False, gamma=0.9),
        learning_rate=lambda left: 2e-3 * left,
        n_steps=128,
        batch_size=512,
        n_epochs=3,
        gamma=0.9,  # a step is a quarter of the time that the system remembers
        gae_lambda=0.8,
        policy_kwargs={"log_std_init": -1.5, "ortho_init": False},
        seed=seed,
    )
    return model.learn(steps).policy.mlp_extractor.actor


def scores(policy, seeds):
    """By system, the cost of `gcmu` over the policy's."""
    found = []
    for seed in seeds:
        scenario = mcq_gym.random_scenario(seed)
        result = mcq_gym.benchmark(
            scenario, ["gcmu", policy], runs=4, horizon=60 * scenario.time_scale, progress=False
        )
        found.append(result[0].cost / result[1].cost)
    return np.array(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="shared.npz")
    args = parser.parse_args()
    torch.set_num_threads(1)
    actor = train(args.steps, args.seed)
    # Any scenario will do here: the file opens on all of them.
    agent = mcq_gym.make_agent(actor, "small", observe="skills", control="priority")
    mcq_gym.save_policy(agent, args.out)
    for policy in (args.out, "generalist"):
        found = scores(policy, range(16))
        mean, worst = np.exp(np.log(found).mean()), found.min()
        print(f"{policy}: gcmu costs {mean:.2f} times as much, and at worst {worst:.2f}")
