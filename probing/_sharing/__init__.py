"""Finding the links that flows share, by loading some paths while others listen."""
