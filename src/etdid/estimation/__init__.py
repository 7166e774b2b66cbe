"""First steps, effects and scores, as sums over blocks of units. Arrays only."""
