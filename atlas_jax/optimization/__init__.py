"""Fit a simulator's parameters to a loss on its statistics.

`fit` takes the steps and decides when the net must move. `objective` gives the loss and its
gradient on one net, and `saving` keeps a fit between two steps.
"""
