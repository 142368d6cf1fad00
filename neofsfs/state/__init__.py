"""What is kept on the local disk: the database, the spool of unsent bytes and the read cache."""
