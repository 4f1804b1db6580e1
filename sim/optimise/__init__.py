"""Continuous optimisation: closed forms, Algorithm 1 and the joint refinement."""

from typing import Literal, TypeAlias

Method: TypeAlias = Literal["joint", "paper"]
Solver: TypeAlias = Literal["fast", "cvxpy"]
