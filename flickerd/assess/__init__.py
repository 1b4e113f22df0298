"""Judgements on measurements: weekly statistics, the report, qualification."""
