"""How a new worker goes on where a dead one stopped. docs/internals/resuming.md has the reasoning.

succession, repeats   taking over, and the answers that the dead worker did not give
notebook, records     what a worker writes down for that
ledger                the memory that they are written in
"""
