"""What the elimination does unless told otherwise: for the API, the commands and sweeps alike."""

SCHEME = 4
MU = 15.0
MEASURE = "local-fill"
TEARING = "heuristic"
PIVOTS = "guess"
TIME_LIMIT = 10.0
