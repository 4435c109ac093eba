"""What users declare, validated and registered. Imports no ORM and no RQ."""
