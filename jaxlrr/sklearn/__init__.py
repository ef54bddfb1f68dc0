"""LRR as scikit-learn estimators, with samples in rows. Needs the ``sklearn`` extra."""

from jaxlrr.io._extras import require

require("sklearn", "sklearn")

from jaxlrr.sklearn._clustering import LowRankSubspaceClustering  # noqa: E402
from jaxlrr.sklearn._outliers import LowRankOutlierDetector  # noqa: E402

__all__ = ["LowRankOutlierDetector", "LowRankSubspaceClustering"]
