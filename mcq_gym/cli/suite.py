"""`mcq-gym suite`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from mcq_gym.cli.options import AsJson, Jobs
from mcq_gym.errors import InputError, printable
from mcq_gym.files import atomic_path, check_writable

_PICTURES = (".png", ".svg", ".pdf")


def suite_command(
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="NAME_OR_PATH",
            help="A policy from `mcq-gym list`, or a path such as 'runs/{task}/seed-{seed}'. "
            "Repeat it for more. Default: the plain rules and the shipped policies.",
        ),
    ] = None,
    track: Annotated[
        str | None, Option(metavar="NAME", help="classic, large or unseen. Default: classic.")
    ] = None,
    task: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Score only this task. Repeat it for more. Default: all."),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="Score on your own, against tuned. Repeat it for more."),
    ] = None,
    seed: Annotated[
        int | None,
        Option(metavar="S", help="Score on fresh customers, and run the references on them too."),
    ] = None,
    training_events: Annotated[
        float | None,
        Option(metavar="N", help="State the simulated events that the first policy trained on."),
    ] = None,
    started_from: Annotated[
        str | None,
        Option(metavar="NAME", help="State what its training began from: scratch, or a policy."),
    ] = None,
    jobs: Jobs = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.png", help="Draw the scores, as PNG, SVG or PDF.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace that file if it exists.")] = False,
    as_json: AsJson = False,
) -> None:
    """Score policies on the benchmark suite.

    A task's score is the best known cost over the policy's, on the suite's own customers. A
    track's score is their geometric mean, or on classic their interquartile mean.
    """
    if not policy and (training_events is not None or started_from is not None):
        raise InputError("--training-events and --started-from describe a --policy. Give one.")
    if plot:
        if plot.suffix.lower() not in _PICTURES:
            raise InputError(f"{printable(plot)}: --plot takes a .png, .svg or .pdf file.")
        check_writable(plot, overwrite=force)

    from mcq_gym.cli.output import print_json
    from mcq_gym.comparison.suite.entries import SuiteEntry
    from mcq_gym.comparison.suite.scoring import score_suite
    from mcq_gym.measurement.cautions import ScoreWarning

    entries: list[SuiteEntry | str] | None = None
    if policy:
        first = SuiteEntry(policy[0], training_events=training_events, started_from=started_from)
        entries = [first, *policy[1:]]
    with warnings.catch_warnings():
        if not as_json:  # the table ends with them
            warnings.simplefilter("ignore", ScoreWarning)
        result = score_suite(
            entries,
            track=track,
            tasks=task or None,
            scenarios=scenario or None,
            seed=seed,
            jobs=jobs,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        print(result, flush=True)
    if plot:
        with atomic_path(plot, overwrite=force) as draft:
            result.plot().savefig(draft, dpi=160)
        print(f"Wrote {printable(plot)}", file=sys.stderr)
