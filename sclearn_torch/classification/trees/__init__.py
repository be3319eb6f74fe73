"""The class of rules that are small trees."""
