"""Users' own policies, from what they hand over to an `Agent`.

`loop` defines what a policy costs. `shortcuts` has the quicker ways to the same figure, and
`trial` checks each against the loop. `assembly` puts them together.

- The policy: `protocol`, and its two sources, `functions` and `torch_policies`.
- What it is shown: `observations`, which asks `environments`, `trained_on` and `normalisation`.
- A run's own copies: `memory` and `bytecode` for the policy, and `wrappers` for the environment.
"""
