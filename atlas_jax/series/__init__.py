"""What stored data shows before there is a model: its mistakes, its noise and its timescales."""
