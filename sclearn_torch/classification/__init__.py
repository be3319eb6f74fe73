"""Cost-weighted classification: feature maps, decision functions, the hinge solver and tuning. Internal."""
