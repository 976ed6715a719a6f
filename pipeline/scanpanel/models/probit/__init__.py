"""The hierarchical probits of Chib, Seetharaman and Strijnev (2002, 2004)."""
