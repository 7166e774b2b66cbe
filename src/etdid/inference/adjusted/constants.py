"""Every constant of the default standard errors. docs/standard_errors.md gives the reasons."""

# The degrees of freedom behind the belief that a cluster is as noisy as others like it.
PRIOR_DF = 2

# The degrees of freedom of one change in a cluster's past, since neighbouring changes are
# correlated.
CHANGE_DF = 2 / 3

# A variance on this many degrees of freedom stands on its own; one on fewer is topped up from other
# periods. The working model never counts for more, since it is only a model.
ENOUGH_DF = 10

# Clusters whose own spread is worth this many degrees of freedom borrow nothing.
PLENTY_DF = 100

# The rounds of reweighted least squares that fit a variance to sizes.
SIZE_ROUNDS = 3

# Two fits differ mostly among their movers if the gap between them is so many times larger there.
MOSTLY_MOVERS = 10

# A tolerance, and no part of the statistics: a leverage within this of 1 counts as 1.
EXACT_FIT = 1e-6
