"""A pickled agent holds the engine's arrays, so only the release that made it may open it."""

import hashlib
from collections.abc import Iterator
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable

from mcq_gym.errors import InputError, printable
from mcq_gym.version import __version__


@cache
def release() -> str:
    """The version, and a digest of the code, as two checkouts may bear the same number."""
    code = b"".join(_sources(resources.files("mcq_gym"))).replace(b"\r\n", b"\n")
    return f"{__version__} (code {hashlib.sha256(code).hexdigest()[:8]})"


def _sources(folder: Traversable) -> Iterator[bytes]:
    for each in sorted(folder.iterdir(), key=lambda path: path.name):
        if each.is_dir():
            yield from _sources(each)
        elif each.name.endswith(".py"):
            yield each.read_bytes()


def refusal(made_by: str) -> InputError:
    return InputError(
        f"this agent was pickled by {made_by}, and mcq-gym {release()} cannot open it. Keep what "
        "it was made from instead: the rule's name or `agent.spec`, the model's .zip, or a policy "
        "file from `save_policy`. Those open in every later release."
    )


# Pickles name the next two functions, so they must stay here with these arguments.


def check_release(made_by: str) -> None:
    if made_by != release():
        raise refusal(f"mcq-gym {printable(made_by)}")


def blank_agent(checked: None, agent_class: type) -> object:
    return object.__new__(agent_class)


class ReleaseCheck:
    """Unpickles as a call of `check_release`, before anything that another release may lack."""

    def __reduce__(self) -> tuple[object, ...]:
        return check_release, (release(),)
