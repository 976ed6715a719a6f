"""From raw tables to a panel for each category."""
