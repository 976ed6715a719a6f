"""The stage graph, its cache and lock, and local or cluster execution."""
