"""The summary and the other tables of a report."""
