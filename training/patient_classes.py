"""Check `tuned` where one class waits far longer than a run of the search lasts.

    python training/patient_classes.py [--seed S] [NUMBER ...]

Each of ten random systems has calls, and back-office work with a deadline of an hour to a month.
`tuned` and the plain rules then run for at least five deadlines, of which the last three are
measured. It fails if the backlog under `tuned` is growing, in those runs or in longer ones, or if a
plain rule is clearly cheaper. One that cannot keep up pays for its backlog, since its cost alone
can be below J*. All ten take about fifteen minutes of one core.
"""

import argparse
import sys
import time

import numpy as np

import mcq_gym as m
from mcq_gym.measurement.backlog import unpaid_costs
from mcq_gym.measurement.harness import measure
from mcq_gym.measurement.intervals import mean_and_half_width
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.settling import unsettled
from mcq_gym.measurement.windows import Window, event_rate
from mcq_gym.measurement.workers import Workers
from mcq_gym.policies.factory import applicable_rules

HOUR, DAY = 60, 1440  # in minutes
SERVERS_AND_DEADLINES = (
    (20, 30 * DAY),
    (30, HOUR),
    (45, 7 * DAY),
    (70, 4 * HOUR),
    (100, 14 * DAY),
    (150, DAY),
    (220, 30 * DAY),
    (330, 8 * HOUR),
    (480, 3 * DAY),
    (700, 7 * DAY),
)
RUNS, FEWEST_EVENTS = 3, 2e6  # in a run
LONGER = 4  # times, for the second look at whether `tuned` keeps up


def system(number: int, seed: int) -> m.Scenario:
    """Every second one charges for waiting work, every third has chat, and two have two teams."""
    (servers, deadline), random = (
        SERVERS_AND_DEADLINES[number],
        np.random.default_rng([seed, number]),
    )
    load, share = random.uniform(0.94, 1.03) * servers, random.uniform(0.15, 0.35)
    talk, work = random.uniform(4, 10), random.uniform(5, 20)

    def impatient(name: str, busy: float, patience: float) -> m.CustomerClass:
        return m.CustomerClass(
            name,
            arrival_rate=busy / talk,
            service=m.Exponential(mean=talk),
            patience=m.Exponential(mean=patience),
            abandon_penalty=random.uniform(5, 15),
        )

    live = {"calls": 2, "chat": 6} if number % 3 == 2 else {"calls": 2}
    classes = [impatient(name, load * (1 - share) / len(live), wait) for name, wait in live.items()]
    classes.append(
        m.CustomerClass(
            "work",
            arrival_rate=load * share / work,
            service=m.Lognormal(mean=work, scv=1),
            patience=m.Deterministic(mean=deadline),
            holding_cost=m.PowerCost(coef=10 ** random.uniform(-4, -2) * (number % 2)),
            abandon_penalty=random.uniform(20, 80),
        )
    )
    if number not in (4, 7):
        return m.Scenario(classes=classes, servers=servers, idling=True)
    back = round(servers * share / 2)
    pools = [
        m.Pool("front", servers - back, {c.name: 1 for c in classes}),
        m.Pool("back", back, {"calls": 0.7, "work": 1}),
    ]
    return m.Scenario(classes=classes, pools=pools, idling=True)


def check(number: int, seed: int) -> bool:
    scenario, (servers, deadline) = system(number, seed), SERVERS_AND_DEADLINES[number]
    began = time.process_time()
    tuned = m.make_agent("tuned", scenario)
    seconds = time.process_time() - began
    horizon = max(5 * deadline, FEWEST_EVENTS / event_rate(scenario))
    window, longer = (Window(0.4 * end, end) for end in (horizon, LONGER * horizon))
    agents, seeds = [tuned, *applicable_rules(scenario)], run_seeds(0, RUNS, "patient classes")
    runs = measure(agents, seeds, window, Workers())
    troubles = [unsettled(a.name, scenario, window, r) for a, r in zip(agents, runs, strict=True)]
    (far,) = measure([tuned], seeds, longer, Workers())
    settled = not troubles[0] and not unsettled("tuned", scenario, longer, far)
    costs = np.array([run.window.cost / window.length for run in runs])
    for place in np.flatnonzero([bool(trouble) for trouble in troubles]):
        costs[place] += unpaid_costs(scenario, runs[place].window, window.length).sum(axis=1)
    best = 1 + int(costs[1:].mean(axis=1).argmin())
    excess, margin = mean_and_half_width(costs[0] - costs[best])
    backlog = runs[0].window.queue_area[:, -1].mean() / window.length
    rival = agents[best].name + " (falls behind)" * bool(troubles[best])
    print(
        f"| {servers} | {deadline / HOUR:g} | {costs[0].mean():.3g} "
        f"| {costs[best].mean():.3g}, {rival} "
        f"| {backlog:,.0f} | {'yes' if settled else 'no'} | {seconds:.0f} | `{tuned.spec}` |",
        flush=True,
    )
    return settled and excess <= margin


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("numbers", nargs="*", type=int, help="some of the systems, from 0 to 9")
    parser.add_argument("--seed", type=int, default=0, help="draws other systems")
    options = parser.parse_args()
    print("| Servers | Deadline, hours | tuned | Best plain | Backlog | Settled | CPU s | Rule |")
    numbers = options.numbers or range(len(SERVERS_AND_DEADLINES))
    failed = [number for number in numbers if not check(number, options.seed)]
    sys.exit(f"Failed: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
