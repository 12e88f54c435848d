"""The interface between the loop over epochs and the ways to run one."""

import abc
from typing import Any, NamedTuple

import jax

from jaxprox._pytree import Node, PyTree
from jaxprox.problems._problem import Problem, value_and_gradient


class Keys(NamedTuple):
    """Independent keys: one that is the same throughout a run, and two that are new in each epoch."""

    run: jax.Array
    batches: jax.Array
    method: jax.Array


class Engine(Node, abc.ABC):
    """One epoch of some algorithm on a problem."""

    @abc.abstractmethod
    def start(self, problem: Problem, params: PyTree) -> tuple[PyTree, Any]:
        """The first point and state."""

    @abc.abstractmethod
    def epoch(self, problem: Problem, params: PyTree, state: Any, keys: Keys) -> tuple[PyTree, Any]:
        """The point and the state one epoch later."""

    def loss_and_gradient(self, problem: Problem, params: PyTree, state: Any) -> tuple[jax.Array, PyTree]:
        """The full loss and its gradient at the reported point. An engine that keeps them returns those."""
        return value_and_gradient(problem._full_loss, params)

    def prefers_vmap(self, problem: Problem, trials: int) -> bool:
        """Whether trials run faster side by side than one after another, on a CPU."""
        return False
