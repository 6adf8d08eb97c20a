"""From each day's balances to its findings.

`days` gathers what a day's data say, with no memory of other days. `watch` takes the days in turn, and remembers.
"""
