"""Whether, what and how much from one utility: van Oest, Paap and Franses (2002)."""
