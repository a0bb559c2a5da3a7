"""From fitted members to burden: blending, raking, pixel summaries and tables."""
