"""The refined method: a Gaussian prior on every injection, conditioned on every reading.

A state is a row of numbers: each port's P in kW, then each port's Q in kvar, both drawn, then the source in p.u.
"""
