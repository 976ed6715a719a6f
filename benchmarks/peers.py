"""Fit a long table with xlogit or jaxlogit, standard errors included, and print the optimum.

Arguments: the peer, the name of its setting, the seconds allowed (0: any), the Parquet file, the
draws, the random terms, the other terms.
"""

import json
import signal
import sys

import polars as pl

_BY_DIFFERENCES = {"finite_diff_hessian": True}
# The likely fastest comes first, since its time cuts the others short.
SETTINGS = {
    "xlogit": {"its default, BFGS": {}, "L-BFGS-B": {"optim_method": "L-BFGS-B"}},
    "jaxlogit": {
        **{
            f"{method}, Hessian by differences": {"optim_method": method, **_BY_DIFFERENCES}
            for method in ("L-BFGS-scipy", "BFGS-scipy", "L-BFGS-jax", "BFGS-jax")
        },
        "its default, L-BFGS-scipy": {},
    },
}


def main(
    peer: str, setting: str, seconds: str, path: str, draws: str, random: str, others: str
) -> None:
    signal.alarm(int(seconds))
    table = pl.read_parquet(path)
    names = [name for name in f"{random},{others}".split(",") if name]
    chosen, brand, ids, panels = (table[c].to_numpy() for c in ("chosen", "brand", "id", "panel"))
    shapes, design = dict.fromkeys(random.split(","), "n"), table.select(names).to_numpy()
    options = {"panels": panels, "n_draws": int(draws), **SETTINGS[peer][setting]}
    if peer == "xlogit":
        from xlogit import MixedLogit

        model = MixedLogit()
        model.fit(design, chosen, names, brand, ids, shapes, verbose=0, **options)
    else:
        import jax
        from jaxlogit.mixed_logit import ConfigData, MixedLogit

        jax.config.update("jax_enable_x64", True)
        model = MixedLogit()
        model.fit(design, chosen, names, brand, ids, shapes, ConfigData(**options), verbose=0)
    price = list(model.coeff_names).index("price")
    found = (model.loglikelihood, model.coeff_[price], model.stderr[price])
    print(json.dumps([float(value) for value in found]))


if __name__ == "__main__":
    main(*sys.argv[1:])
