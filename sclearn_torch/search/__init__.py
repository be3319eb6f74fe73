"""What is optimised, and the Lightning steps that do it. The only room that imports Lightning. Internal."""
