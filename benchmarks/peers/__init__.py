"""Other ways to get long paths. Each gives a function that runs them and returns their ends."""
