"""How a computation runs: its CPUs, threads, workers, progress, checkpoints and stopping."""
