"""The four model classes that users call."""
