"""Text tables, as interpretation software and spreadsheets save them."""
