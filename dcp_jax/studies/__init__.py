"""Questions about many instances of one grid, such as all its single outages."""
