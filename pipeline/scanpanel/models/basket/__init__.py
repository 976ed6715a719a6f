"""Several categories at once: Niraj, Padmanabhan and Seetharaman (2008)."""
