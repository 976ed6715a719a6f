"""From a table's files to typed columns under scanpanel's names, with a cache of the results."""
