"""The networks' base classes, the joint model, devices, and blocks that networks share."""
