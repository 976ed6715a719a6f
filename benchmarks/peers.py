"""Fit a long table with xlogit or jaxlogit, standard errors included, and print the optimum.

Arguments: the peer, the Parquet file, the draws, the random terms, the other terms.
"""

import sys

import polars as pl


def main(peer: str, path: str, draws: str, random: str, others: str) -> None:
    table = pl.read_parquet(path)
    names = [name for name in f"{random},{others}".split(",") if name]
    chosen, brand, ids, panels = (table[c].to_numpy() for c in ("chosen", "brand", "id", "panel"))
    shapes, design = dict.fromkeys(random.split(","), "n"), table.select(names).to_numpy()
    if peer == "xlogit":
        from xlogit import MixedLogit

        model = MixedLogit()
        settings = {"n_draws": int(draws), "optim_method": "L-BFGS-B", "verbose": 0}
        model.fit(design, chosen, names, brand, ids, shapes, panels=panels, **settings)
    else:
        import jax
        from jaxlogit.mixed_logit import ConfigData, MixedLogit

        jax.config.update("jax_enable_x64", True)
        model = MixedLogit()
        config = ConfigData(panels=panels, n_draws=int(draws))
        model.fit(design, chosen, names, brand, ids, shapes, config, verbose=0)
    print(float(model.loglikelihood))


if __name__ == "__main__":
    main(*sys.argv[1:])
