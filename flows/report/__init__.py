"""The report's page, and the tables that it shares with the terminal and Prefect's artifacts."""
