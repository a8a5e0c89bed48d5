"""FHIR: Observations from monitors, and Observations of estimates."""
