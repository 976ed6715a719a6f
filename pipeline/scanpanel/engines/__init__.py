"""How a likelihood is computed: the reference engine, the tuned kernels and the samplers."""
