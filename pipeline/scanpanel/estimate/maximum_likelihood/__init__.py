"""Maximum likelihood. `estimator.py` is a whole fit, and the others are its steps, in this order:

coordinates.py  the vector x that the optimiser moves, and the parameters that it stands for
likelihood.py   the log-likelihood and the households' scores at x
starts.py       where the search begins
optimiser.py    a quasi-Newton method within bounds
hessian.py      the information matrix
curvature.py    Newton's step, and the coordinates that the data leave undetermined
search.py       the optimiser's runs from every start, and the test of the best
uncertainty.py  standard errors
verdict.py      why a fit has failed, or what to beware of
fit_tables.py   the tables that come with the estimates
"""
