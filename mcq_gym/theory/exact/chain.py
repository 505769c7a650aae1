"""What policy iteration needs of a finite Markov chain with choices."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from scipy import sparse

from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.exact.queues import Queues

Shares = Callable[[Indices, Indices], Floats]
"""From busy servers as [choice, skill] and Q as [choice, class], weights as [choice, action]."""


class ControlledChain(ABC):
    """The states in which time passes. State 0 is the empty system.

    Attributes:
        queues: The lines that it allows.
        line: The line of each state.
        exit_rate: The rate of events in each state, or a bound on it where a choice affects it.
        optimises: Whether the choices are the best ones, or else a given policy's.
    """

    queues: Queues
    line: Indices
    exit_rate: Floats
    optimises: bool

    @abstractmethod
    def dynamics(self, values: Floats) -> tuple[sparse.csr_array, Floats]:
        """The generator and each state's cost per unit time.

        The choices are the policy's, or those that lead to the least `values`.
        """

    @abstractmethod
    def grown(self, limits: Indices, values: Floats) -> tuple["ControlledChain", Floats]:
        """The chain with longer queues, and from this one's `values` a guess at its own."""
