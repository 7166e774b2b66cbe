"""The default standard errors: CR2, moderated toward a working model of the noise.

With many clusters, a row's variance is the sum of its squared scores, each corrected for leverage.
With few, that sum is unreliable, so it is blended with the variance under a model that is fitted
to the changes in outcomes before any move. docs/standard_errors.md states the rule as numbered
steps, and these files follow them.

    adjusted.py        it and "cr2" as kinds, and steps 8 and 9: the blend, and the covariance
    constants.py       every constant of the rule
    changes.py         step 1: residual one-period changes of the comparison units
    size_factors.py    step 2: how their variance falls with a cluster's size, and their kurtosis
    working_model.py   steps 3 and 4: each cluster's noise level, and the covariance over time
    leverage.py        step 5: each cluster's weight and leverage in each row
    own_variance.py    step 6: the CR2 variance and its degrees of freedom
    model_variance.py  step 7: the variance under the working model
    two_fits.py        the same steps for the difference between two fits that share clusters
"""
