"""The accuracy report, which compares a result with the exact likelihood."""
