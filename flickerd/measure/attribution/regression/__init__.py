"""The `regression` method: learns how the network and the load answer each other.

In the frame of the voltage, each sequence of v and i is two real signals, d and q. At each
frequency of fluctuation they obey

    v = e − Z·i     the network, and everyone else's sources e
    i = j + Y·v     the load, and its own sources j

with Z and Y complex 2 × 2 matrices. `frames` makes the spectra, `responses` says what Z and Y can
be, `fit` finds those for which e and j are independent, and `learner` does so as time passes.
"""
