"""The synthetic subject. It shares no equations with the estimators."""
