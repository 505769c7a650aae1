"""From a scenario to a trained policy in a folder."""

import sys
from concurrent.futures import Executor
from pathlib import Path

from mcq_gym.errors import needing_training_extra
from mcq_gym.files import PathLike
from mcq_gym.learning.plan import DEFAULT_STEPS, TrainingPlan
from mcq_gym.learning.progress import TrainingResult
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario


def train(
    scenario: Scenario | PathLike,
    out: PathLike,
    *,
    seed: int = 0,
    steps: int | None = None,
    from_scratch: bool = False,
    observe: str = "full",
    jobs: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> TrainingResult:
    """Imitate `tuned`, improve on it from simulation, and keep whichever is better.

    The same call resumes a run that was stopped. It needs the training extra.

    Args:
        scenario: A `Scenario`, a built-in name or a file.
        out: A new or empty folder. `benchmark` and `make_agent` then take it as a policy.
        seed: Chooses the customers and the first weights.
        steps: The budget, to which every stage's work is in proportion. By default 3,000,000,
            which takes half a minute to a few minutes of one core.
        from_scratch: Imitate no rule, and keep the network even if a rule is better.
        observe: "full", or "servers" for a network that sees only what the paper's rules do.
        jobs: How many cores to use. By default, all. It never changes the result.
        progress: Whether to report each checkpoint on standard error.
        executor: Runs the tuning, the search and the validation, as it does for `benchmark`.

    Example:
        >>> import mcq_gym
        >>> result = mcq_gym.train("small", "run", steps=1000, progress=False)
        >>> mcq_gym.make_agent("run", "small").compiled
        True
    """
    budget = DEFAULT_STEPS if steps is None else steps
    plan = TrainingPlan(load_scenario(scenario), seed, budget, observe, from_scratch)
    workers = Workers(jobs, executor, progress)
    with needing_training_extra():
        import tensorboard  # noqa: F401
        import torch

        from mcq_gym.learning.folder import RunFolder
        from mcq_gym.learning.trainer import Trainer

    def say(line: str) -> None:
        if progress:
            print(line, file=sys.stderr, flush=True)

    folder, torch_threads = RunFolder(Path(out), plan), torch.get_num_threads()
    # The network is too small to gain from more, and their number would change its rounding.
    torch.set_num_threads(1)
    try:
        with folder.claimed():
            return Trainer(plan, folder, workers, say).run()
    finally:
        torch.set_num_threads(torch_threads)
