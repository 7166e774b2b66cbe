"""Result, Comparison and the other objects that users hold."""
