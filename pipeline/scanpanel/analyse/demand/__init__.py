"""Expected demand under a fit, summed over simulated copies of its households."""
