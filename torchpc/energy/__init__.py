"""Descent on a sum of prediction errors, and the local rules that learn from where it ends.

Read in this order: `edges`, `densities`, `energy`, `descent`, `learning`. `modules` makes an edge
of any torch module. Nothing here calls into `fast`, whose paths give the same numbers sooner.
"""
