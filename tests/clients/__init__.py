"""Steps that call a provider on loopback through real client libraries."""
