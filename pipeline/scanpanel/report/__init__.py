"""Results for people: the HTML page, and tables for the terminal, spreadsheets and papers."""
