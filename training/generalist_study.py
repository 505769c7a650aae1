"""Measure `generalist`.

    python training/generalist_study.py unseen     # against `tuned`, on systems kept for testing
    python training/generalist_study.py built-in   # against the best plain rule, and `tuned`
    python training/generalist_study.py inputs     # with each column left out in turn
    python training/generalist_study.py speed      # events a second, against `gcmu`

`unseen` tunes each system, which takes about half an hour. `--tuned FILE` keeps the rules found, as
lines of a name and a rule string, and reads those that it holds.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
from contact_centres import contact_centre
from generalist_systems import training_system

import mcq_gym
from mcq_gym.engine.networks import Dense
from mcq_gym.engine.shared_networks import shared_rule
from mcq_gym.engine.simulation import Simulation
from mcq_gym.learning.evolution import PairedCopies
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window, event_rate
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.policies.factory import applicable_rules
from mcq_gym.policies.generalist import generalist_network
from mcq_gym.policies.tuning.tuned import shipped_tuned

# The track `unseen` has lower seeds, and its scores were seen while the training was designed.
UNSEEN = {
    "small": (mcq_gym.random_scenario, range(100, 124)),
    "large": (partial(mcq_gym.random_scenario, size="large"), range(100, 108)),
    "contact centres": (contact_centre, range(12)),
}
VALIDATION = range(500_000, 500_080)  # of `training_system`, far past those that training reaches


def costs(agents, events, runs=8):
    """As [agent, run], on the same customers, with the price of any growing backlog."""
    window = Window.of_about(events / runs, agents[0].scenario)
    seeds = run_seeds(0, runs, "generalist study")
    return paired_costs(agents, seeds, window, Workers(), long_run=True)


def ratio(top, bottom):
    """Of the means of paired runs, with about two standard errors."""
    value = top.mean() / bottom.mean()
    return value, 2 * (top - value * bottom).std(ddof=1) / bottom.mean() / np.sqrt(len(top))


def unseen(kept):
    lines = kept.read_text().splitlines() if kept and kept.exists() else []
    rules = dict(line.split() for line in lines)
    for size, (draw, seeds) in UNSEEN.items():
        scores = []
        for scenario in map(draw, seeds):
            tuned = mcq_gym.make_agent(rules.get(scenario.name, "tuned"), scenario)
            rules[scenario.name] = tuned.spec
            if kept:
                kept.write_text("".join(f"{name} {spec}\n" for name, spec in rules.items()))
            score, margin = ratio(*costs([tuned, mcq_gym.make_agent("generalist", scenario)], 4e6))
            scores.append(score)
            print(f"{scenario.name:16} {score:.3f} ± {margin:.3f}", flush=True)
        print(
            f"{size}: geometric mean {np.exp(np.log(scores).mean()):.3f}, worst {min(scores):.3f}"
        )


def built_in():
    for name in mcq_gym.list_scenarios():
        scenario = mcq_gym.load_scenario(name)
        if scenario.preemption:
            continue
        rules = applicable_rules(scenario)
        best = rules[int(costs(rules, 1e6, runs=2).mean(axis=1).argmin())]
        agents = [mcq_gym.make_agent("generalist", scenario), best, shipped_tuned(scenario)]
        ours, *others = costs(list(filter(None, agents)), 1e7)
        changes = ("{:+.1%} ± {:.1%}".format(*np.subtract(ratio(ours, o), (1, 0))) for o in others)
        print(f"{name:21} {ours.mean():9.4g}  on {best.name}:", "  on tuned: ".join(changes))


def without(layers, column, mean):
    """The network with one column held at its mean."""
    weight, bias = layers[0].weight.copy(), layers[0].bias + layers[0].weight[:, column] * mean
    weight[:, column] = 0
    return Dense(weight, bias.astype(np.float32), layers[0].activation), *layers[1:]


def inputs(layers):
    """By column, the mean change in the logarithm of the cost, and two standard errors."""
    systems = list(map(training_system, VALIDATION))
    rows = np.concatenate(
        [PairedCopies(system, [0]).sampled_rows(layers)[:50] for system in systems]
    )
    read = np.flatnonzero(layers[0].weight.any(axis=0))
    networks = [layers, *(without(layers, column, rows[:, column].mean()) for column in read)]
    changes = []
    for system in systems:
        simulation, found = Simulation(system, observe="skills"), np.zeros(len(networks))
        window = Window.of_about(4e4, system)
        horizon = window.horizon if system.cycle else min(window.horizon, 6e4 / event_rate(system))
        for place, network in enumerate(networks):
            rule = shared_rule(network, simulation.layout.row_tables.numbers)
            for repeat in range(window.repeats):
                simulation.reset([repeat])
                simulation.run(horizon, rule)
                found[place] += simulation.costs()[0]
        if found.min() > 0:
            changes.append(np.log(found[1:] / found[0]).clip(-1, 1))
    means, margins = np.mean(changes, axis=0), 2 * np.std(changes, axis=0) / np.sqrt(len(changes))
    for place in np.argsort(-means):
        print(f"{COLUMNS[read[place]]:16} {means[place]:+.1%} ± {margins[place]:.1%}")


def speed():
    for name in ("bank-teams", "contact-center", "emergency-department"):
        rates = {"gcmu": [], "generalist": []}
        agents = {policy: mcq_gym.make_agent(policy, name) for policy in rates}
        for _ in range(5):
            for policy, agent in agents.items():
                simulation, began = agent.simulation(1), time.process_time()
                agent.drive(simulation, Window.of_about(1e6, agent.scenario).horizon)
                rates[policy].append(simulation.totals().events[0] / (time.process_time() - began))
        share = np.median(np.divide(rates["generalist"], rates["gcmu"]))
        print(f"{name}: {share:.2f} of gcmu's {np.median(rates['gcmu']):,.0f} events a second")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["unseen", "built-in", "inputs", "speed"])
    parser.add_argument("--tuned", type=Path)
    args = parser.parse_args()
    studies = {
        "unseen": lambda: unseen(args.tuned),
        "built-in": built_in,
        "inputs": lambda: inputs(generalist_network().dense),
        "speed": speed,
    }
    studies[args.study]()
