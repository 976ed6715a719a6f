"""The parts of `simulate`: the promotions to run, their sales, and the warnings about them."""
