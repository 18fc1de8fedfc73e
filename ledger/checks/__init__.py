"""The checks that look for mistakes in a run's data, and the review that may hold the run.

`checker` calculates a run and gathers the `figures` that the checks read. `catalog` lists the
checks, which are in modules named for what they check. `review` decides whether the run is posted.
"""
