"""`mcq-gym list`."""

from mcq_gym import ENVIRONMENT_IDS
from mcq_gym.cli.options import AsJson
from mcq_gym.ids import environment_id

_OTHER_POLICIES = {
    "priority:A,B,C": "Your own fixed order of the classes.",
    "hybrid:A,B": "These classes first, and the rest by gcmuh.",
    "tuned": "The cheapest rule that a search finds, in words and as a policy string.",
    "rule:NAME,OPTION=V": "Such a string: a rule with weights, thresholds or reserves.",
    "optimal": "The exact optimum of a small Markovian scenario.",
    "generalist": "One shipped network that runs on any scenario, with no search.",
    "learned": "The network shipped for a built-in scenario.",
    "PATH": "A folder from `mcq-gym train`, a policy file, or a Stable-Baselines3 model's .zip or "
    "RL Zoo folder.",
}


def list_command(
    as_json: AsJson = False,
) -> None:
    """List the built-in scenarios and the policies."""
    from mcq_gym.cli.output import print_json
    from mcq_gym.model.scenario_file import list_scenarios, load_scenario
    from mcq_gym.policies.factory import RULES
    from mcq_gym.reporting.tables import scenario_line
    from mcq_gym.reporting.text import paragraph

    scenarios = [load_scenario(name) for name in list_scenarios()]
    policies = RULES | _OTHER_POLICIES
    if as_json:
        entries = [
            {"name": s.name, "description": s.description, "id": ENVIRONMENT_IDS[s.name]}
            for s in scenarios
        ]
        rules = [{"name": name, "description": text} for name, text in policies.items()]
        print_json({"format": 1, "scenarios": entries, "policies": rules})
        return

    def entry(name: str, text: str) -> None:
        print(paragraph(f"  {name:<25}{text}", " " * 27))

    print("Scenarios (or give a TOML file):")
    for scenario in scenarios:
        entry(scenario.name, scenario.description)
        entry("", scenario_line(scenario))
        entry("", f"{environment_id(scenario.name)}, {ENVIRONMENT_IDS[scenario.name]}")
    print("\nPolicies, for `mcq-gym bench --policy`:")
    for name, text in policies.items():
        entry(name, text)
