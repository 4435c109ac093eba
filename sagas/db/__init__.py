"""Database connections: transactions, errors, reconnecting, the pool and SQLite's write lock."""
