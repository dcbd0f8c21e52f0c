"""The PDs that part buckets or grades, as a spec gives them."""

from typing import Annotated

from pydantic import AfterValidator

from creditsim.spec import Levels, Share

Edges = Annotated[Levels[Share], AfterValidator(lambda edges: sorted(set(edges) - {0, 1}) or [1.0])]
"""Edges are fractions in ascending order. The outer edges, 0 and 1, are implied."""
