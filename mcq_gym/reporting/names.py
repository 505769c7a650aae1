"""The built-in policies under names that a manager can read."""

from dataclasses import replace

from mcq_gym.measurement.findings import Findings, PolicyResult

_IN_WORDS = {
    "fcfs": "first come, first served",
    "longest-queue": "longest queue first",
    "fastest": "quickest service first",
    "cmu": "costliest for its service time first",
    "cmu-theta": "costliest backlog first",
    "gcmu": "costliest queue first",
    "gcmuh": "greatest saving, by servers",
    "gcmuh-queue": "greatest saving, by queue",
    "gcmuh-wait": "greatest saving, by wait",
    "hybrid": "some first, then greatest saving",
    "target": "planned shares of servers",
    "priority": "an order for each period",
    "random": "at random",
    "tuned": "rule tuned for this system",
    "rule": "adjusted rule",
    "optimal": "exact optimum",
    "learned": "trained network",
    "generalist": "network for any system",
}


def with_names_in_words(
    result: Findings, first_come: PolicyResult | None
) -> tuple[Findings, PolicyResult | None]:
    """Both, with each policy's own name after its words. A name that the user chose stays."""

    def worded(policy: PolicyResult) -> PolicyResult:
        words = _IN_WORDS.get(policy.name.partition(":")[0])
        words = "fixed order" if words and policy._is_one_order else words
        is_ours = policy.spec == policy.name or (policy.name == "tuned" and policy.spec)
        return replace(policy, name=f"{words} ({policy.name})") if words and is_ours else policy

    renamed = {p: worded(p) for p in (*result, result.reference, first_come) if p}
    result = replace(
        result,
        policies=tuple(renamed[p] for p in result),
        reference=result.reference and renamed[result.reference],
    )
    return result, first_come and renamed[first_come]
