"""Continuous optimisation: closed forms, Algorithm 1 and the joint refinement."""
