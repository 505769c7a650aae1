"""`mcq-gym train`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mcq_gym.cli.options import Jobs
from mcq_gym.shell import shell_command


def train_command(
    scenario: Annotated[str, typer.Argument(help="A built-in name or a TOML file.")],
    out: Annotated[Path, Option(metavar="DIR", help="A new folder, or a run to resume.")],
    seed: Annotated[int, Option(metavar="S", help="Chooses customers and first weights.")] = 0,
    steps: Annotated[int | None, Option(metavar="N", help="The budget. Default: 3000000.")] = None,
    from_scratch: Annotated[bool, Option("--from-scratch", help="Imitate no rule.")] = False,
    observe: Annotated[
        str, Option(metavar="full|servers", help="What the network may see.")
    ] = "full",
    jobs: Jobs = None,
) -> None:
    """Train a policy that is at least as good as the tuned rule.

    It imitates `tuned`, then improves by policy iteration and direct search, on simulated
    customers. The same command resumes a run that was stopped.
    """
    from mcq_gym.learning.train import train

    try:
        result = train(
            scenario,
            out,
            seed=seed,
            steps=steps,
            from_scratch=from_scratch,
            observe=observe,
            jobs=jobs,
        )
    except KeyboardInterrupt:
        print("\nmcq-gym: stopped. The same command resumes the run.", file=sys.stderr)
        raise
    print(result)
    command = ["mcq-gym", "bench", scenario, "--policy", str(out), "--policy", result.rule]
    print(f"Measure it with: {shell_command(command)}")
