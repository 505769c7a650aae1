# PPO settings for RL Baselines3 Zoo, on any -v1 id. docs/libraries.md says how to add masks.
#
#   python -m rl_zoo3.train --algo ppo --env mcq_gym/CrossTrained-v1 --gym-packages mcq_gym \
#       --conf-file training/rl_zoo.yml
#
# Observations and rewards are of order one, so there is no normaliser.
default: &default
  policy: MlpPolicy
  policy_kwargs: dict(net_arch=[32, 32])
  n_timesteps: 3_000_000
  n_envs: 64
  n_steps: 256
  batch_size: 2048
  n_epochs: 2
  learning_rate: lin_3e-3
  ent_coef: 0.02
  gamma: 0.99
  gae_lambda: 0.93

# A system forgets a choice within about m arrivals, where m is its `time_scale` times its total
# arrival rate. So gamma is 1 - 1 / (1.5 m + 10), and gae_lambda is 1 - 1 / (m / 6 + 2).
mcq_gym/AnonymousBank-v1: { <<: *default, gamma: 0.966, gae_lambda: 0.76 }
mcq_gym/Backlog-v1: { <<: *default, gamma: 0.999937, gae_lambda: 0.99943 }
mcq_gym/BankTeams-v1: { <<: *default, gamma: 0.99926, gae_lambda: 0.9934 }
mcq_gym/BankTeamsPreemptive-v1: { <<: *default, gamma: 0.99926, gae_lambda: 0.9934 }
mcq_gym/CallCenter-v1: { <<: *default, gamma: 0.9987, gae_lambda: 0.989 }
mcq_gym/ComputeCluster-v1: { <<: *default, gamma: 0.968, gae_lambda: 0.77 }
mcq_gym/Concave-v1: { <<: *default, gamma: 0.9972, gae_lambda: 0.975 }
mcq_gym/ContactCenter-v1: { <<: *default, gamma: 0.99927, gae_lambda: 0.9935 }
mcq_gym/CrossTrained-v1: { <<: *default, gamma: 0.942, gae_lambda: 0.64 }
mcq_gym/DayClinic-v1: { <<: *default, gamma: 0.943, gae_lambda: 0.65 }
mcq_gym/Deadlines-v1: { <<: *default, gamma: 0.981, gae_lambda: 0.85 }
mcq_gym/Email-v1: { <<: *default, gamma: 0.99934, gae_lambda: 0.9941 }
mcq_gym/EmergencyDepartment-v1: { <<: *default, gamma: 0.9984, gae_lambda: 0.986 }
mcq_gym/FreightYard-v1: { <<: *default, gamma: 0.948, gae_lambda: 0.67 }
mcq_gym/HelpingTeam-v1: { <<: *default, gamma: 0.9982, gae_lambda: 0.984 }
mcq_gym/HelpingTeamPreemptive-v1: { <<: *default, gamma: 0.9982, gae_lambda: 0.984 }
mcq_gym/Linear-v1: { <<: *default, gamma: 0.9958, gae_lambda: 0.964 }
mcq_gym/LoadingDocks-v1: { <<: *default, gamma: 0.936, gae_lambda: 0.62 }
mcq_gym/Mixed-v1: { <<: *default, gamma: 0.9956, gae_lambda: 0.962 }
mcq_gym/Reserve-v1: { <<: *default, gamma: 0.952, gae_lambda: 0.69 }
mcq_gym/SharedLine-v1: { <<: *default, gamma: 0.954, gae_lambda: 0.7 }
mcq_gym/Small-v1: { <<: *default, gamma: 0.981, gae_lambda: 0.85 }
mcq_gym/TwoByTwo-v1: { <<: *default, gamma: 0.9988, gae_lambda: 0.989 }
mcq_gym/TwoByTwoPreemptive-v1: { <<: *default, gamma: 0.9988, gae_lambda: 0.989 }
mcq_gym/Warehouse-v1: { <<: *default, gamma: 0.964, gae_lambda: 0.75 }
