"""How stable clusters are, and tests of them that do not use the same data twice."""

from fusionkit.inference._association import associate
from fusionkit.inference._comparison import Comparison, compare_clusters
from fusionkit.inference._consensus import Consensus, confidence, consensus
from fusionkit.inference._freedom import degrees_of_freedom
from fusionkit.inference._thinning import thin

__all__ = [
    "Comparison",
    "Consensus",
    "associate",
    "compare_clusters",
    "confidence",
    "consensus",
    "degrees_of_freedom",
    "thin",
]
