"""The bisection, and the Lightning module for one of its steps. The only room that imports Lightning. Internal."""
