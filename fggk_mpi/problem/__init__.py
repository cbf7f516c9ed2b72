"""From the readers' records to distributed operators and vectors."""
