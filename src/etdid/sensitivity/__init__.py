"""What an event study can say if trends are not parallel, and what its pre-trend test can detect.

These modules work on estimates and their covariance, and never read the panel.

- `event_study` holds the estimates in the form that Rambachan and Roth's (2023) methods need.
- `relative_magnitudes` and `smoothness` each give an interval that stays valid under one kind of
  bound on the violation of parallel trends.
- `power_curve` gives the power of the sup-t pre-trend test against a linear trend.
"""
