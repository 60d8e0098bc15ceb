"""The verdicts that a cell can have, and the groups that they fall into."""

# The gap is shown not to contract.
NOT_CONTRACTING = ("non_contractive", "diverged")
# A path could not be followed.
FAILED = ("diverged", "solver_failed")
# The step is shown not to be safe.
UNSAFE = ("non_contractive", *FAILED)
# The computation is missing, and a rerun will try it.
NOT_COMPUTED = ("error", "pending")
UNDECIDED = ("inconclusive", *NOT_COMPUTED)
VERDICTS = ("contractive", "non_contractive", "inconclusive", *FAILED, *NOT_COMPUTED)
