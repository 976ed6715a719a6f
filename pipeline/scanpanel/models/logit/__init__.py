"""The logit family of Ching, Erdem and Keane (2007): MNL, nested, and price consideration."""
