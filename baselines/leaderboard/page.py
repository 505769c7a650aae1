"""docs/leaderboard.md, from the stored costs."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import track_tables
from standings import Results, learners, scores
from tables import table

from mcq_gym import SUITE
from mcq_gym.comparison.suite.scoring import CLASSIC_RULES
from mcq_gym.comparison.suite.tasks import VERSION, references
from mcq_gym.files import write_text
from mcq_gym.measurement.scores import interquartile_mean, stratified_interval
from mcq_gym.numeric import Floats
from mcq_gym.reporting.text import figure

PAGE = """# Leaderboard

Scores on version {version} of [the suite](suite.md). A task's score is the best known cost over the
policy's, so 1 is the state of the art. The scripts in
[`baselines/leaderboard`](../baselines/leaderboard) measure every figure and write this page.
No policy was trained, tuned or picked as a reference on the customers that it is scored on.

## The track `large`

The score is the geometric mean over ten tasks with hundreds of servers. An entry that trains ran
three seeds, and has a 95% interval over them.

{large_rules}

The entry `learned` is what [`mcq-gym train`](training.md) gives. That refuses preemption, so on
those two tasks the entry is `tuned`. The reference of that name is the network that ships.

{large_learners}

![The scores on each task of the track large](images/large.png)

{large_by_task}

## The track `unseen`

The score is the geometric mean over 24 random systems. An entry is one policy that never saw them.
`tuned` is searched for on each system, so here it is a yardstick and not an entry.

{unseen_rules}

{unseen_by_task}

## The track `classic`

{overall}

{plain}

- The score is the interquartile mean over tasks and training seeds. With three seeds, its
  interval covers about 88%. [results.json](../baselines/leaderboard/results.json) has every cost.
- `learned` is the shipped policy, from [`mcq-gym train`](training.md). Where no network beat
  [`tuned`](tuning.md), it is that rule. Where it is the reference, it scores 1 by definition.
- A plain rule has no option set. The best is picked on the customers that it is scored on, which
  favours it. The paper's best rule may also have its order or its leading classes tuned.
- A stock learner starts from nothing, with [one recipe](../training/stock.py) for all tasks.
- On `contact-center` a day is about 93,000 choices. So within these steps no copy of MaskablePPO,
  PPO or DQN gets past the morning, or sees the closing penalty.
  [Control by priorities](environment.md#control-by-priorities) is the way to learn there.

{tasks}

![The scores on each task of the track classic](images/suite.png)

![Each stock learner's score against its training steps](images/curves.png)

### The cost of `learned`

Every policy meets the same customers, whom no training or tuning has seen, and ± is a paired 95%
interval. **Bold** marks a difference of at least {notable:.0%} whose interval is clear of zero.

{suite}

Outside the suite, each policy makes 20 runs of about 500,000 events. The last three scenarios are
[not built in](../baselines/leaderboard/scenarios), and are trained with the defaults.

{others}
"""
NOTABLE = 0.03
COLUMNS = {"plain": "Best plain rule", "paper": "Paper's best rule", "tuned": "`tuned`"}


def overall(results: Results) -> str:
    entries = {
        "`learned`": scores(results, "learned")[None],
        "`tuned`": scores(results, "tuned")[None],
        "The best plain rule for each task": scores(results, "plain")[None],
        "The paper's best rule for each task": scores(results, "paper")[None],
    }
    for learner in learners():
        entries[f"{learner.name}, {learner.steps[-1]:,.0f} steps"] = learner.curve[-1]

    def row(name: str, own: Floats) -> list[str]:
        interval = "{:.3f} to {:.3f}".format(*stratified_interval(own)) if len(own) > 1 else ""
        score, mean, worst = (f"{of(own):.3f}" for of in (interquartile_mean, np.mean, np.min))
        return [name, score, interval, mean, worst, str(len(own))]

    ranked = sorted(entries.items(), key=lambda entry: -interquartile_mean(entry[1]))
    header = ["Policy", "Score", "Interval", "Mean", "Worst", "Seeds"]
    return table(header, (row(*entry) for entry in ranked))


def plain_rules(results: Results) -> str:
    means = {rule: interquartile_mean(scores(results, rule)) for rule in CLASSIC_RULES}
    ranked = sorted(means, key=means.__getitem__, reverse=True)
    listed = ", ".join(f"`{rule}` {means[rule]:.3f}" for rule in ranked)
    return f"One plain rule on all tasks: {listed}."


def by_task(results: Results) -> str:
    columns = {learner.name: learner.curve[-1].mean(axis=0) for learner in learners()}
    for policy, heading in (COLUMNS | {"learned": "`learned`"}).items():
        columns[heading] = scores(results, policy)
    rows = (
        [task, f"`{references()[task].policy}`", *(f"{score:.3f}" for score in own)]
        for task, own in zip(SUITE, np.column_stack(list(columns.values())), strict=True)
    )
    return table(["Task", "Reference", *columns], rows, names=2)


def change(ratio: float, half_width: float) -> str:
    if ratio == 1 and half_width == 0:
        return "the same"
    text = f"{ratio - 1:+.2%} ± {half_width:.2%}".replace("-", "−")
    return f"**{text}**" if abs(ratio - 1) >= max(NOTABLE, half_width) else text


def against(results: Results, names: Iterable[str]) -> str:
    rows = []
    for name in names:
        own = results[name]
        plain, paper, tuned = (change(*own["learned_over"][rival]) for rival in COLUMNS)
        cost = figure(own["learned"][0], digits=4)
        rows.append([name, cost, f"{plain} (`{own['policies']['plain']}`)", paper, tuned])
    rivals = ["the best plain rule", "the paper's best rule", "`tuned`"]
    return table(["Scenario", "Cost", *(f"Against {rival}" for rival in rivals)], rows)


def write_page(results: Results, path: Path) -> None:
    page = PAGE.format(
        version=VERSION,
        large_rules=track_tables.rules("large"),
        large_learners=track_tables.learners("large"),
        large_by_task=track_tables.by_task("large"),
        unseen_rules=track_tables.rules("unseen"),
        unseen_by_task=track_tables.by_task("unseen"),
        overall=overall(results),
        plain=plain_rules(results),
        tasks=by_task(results),
        notable=NOTABLE,
        suite=against(results, SUITE),
        others=against(results, (name for name in results if name not in SUITE)),
    )
    write_text(path, page, overwrite=True)
