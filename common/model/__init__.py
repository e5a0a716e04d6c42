"""The values that every layer shares: queries, plans, answers, diagnostics and errors."""
