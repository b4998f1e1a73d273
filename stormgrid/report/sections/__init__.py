"""The sections of a run's page, each as the text and rows that its template shows."""
