"""The integral over households' heterogeneity, which every fit and every score shares.

A household's likelihood is that of its purchases at given coefficients, L(θ), averaged over the
population. With latent classes that is a sum, and with random coefficients an integral over
standard normals z, which R draws z_r from a *proposal* density q estimate by importance sampling:

    Σ_s π_s L(θ_s)            ∫ L(θ(z)) φ(z) dz ≈ (1 / R) Σ_r L(θ(z_r)) φ(z_r) / q(z_r)

    draws.py          standard normals for each household
    proposals.py      q, and the draws that it places
    contributions.py  the sums above and their scores, for one shard of households
    adaptation.py     how q is moved to each household's posterior
    integrand.py      a kernel with its households' draws
    shards.py         running a function over the shards, on threads or workers
    marginal.py       the log-likelihood at given parameters, for any model
    compiling.py      compiling a kernel before it is needed
"""
