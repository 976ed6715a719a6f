"""From raw household scanner-panel files to fitted models of buying."""
