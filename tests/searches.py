"""Options that make the search take one route, whatever the size of the study."""

from ccopf_dsl.solve.tuning import Options

EXTENSIVE = Options(extensive_size=10**9)
BY_CUTS = Options(extensive_size=0)
ONLY_CUTS = Options(extensive_size=0, explicit_size=0)
