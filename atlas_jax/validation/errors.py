def estimated_errors(*a): return {}
