"""What a result can be about. Each measure is one file, and ``choice`` says which of them a study reports."""
