"""Users' own policies, from what they hand over to an `Agent`.

`loop` defines what a policy costs. `shortcuts` has the quicker ways to the same figure, and
`trial` checks each against the loop. `assembly` puts them together.

- The policy: `protocol`, and its sources, `functions` and `torch_policies`. `forms` picks one,
  and `plain_networks` reads a network's weights for the engine.
- What it is shown: `observations`, which asks `environments`, `trained_on` and `normalisation`.
- A run's own copies: `wrappers` for the environment, and `memory` for the policy. That rests on
  `pickler`, `variables` and `bytecode`, and `checks` looks for where it fails.
"""
