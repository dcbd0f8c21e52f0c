"""What the tests of simulations share."""

import creditsim


def simulate(generate, methods, **options):
    options = {"replicates": 50, "out": "run", "workers": 0, "progress": False} | options
    return creditsim.simulate(generate, methods, **options)


def measures(run, where="true"):
    return {row["measure"]: row for row in run.sql(f"from performance where {where}").to_pylist()}
