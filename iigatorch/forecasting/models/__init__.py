"""The forecast models. `base` is what each must offer, and `choice` picks one for a panel."""
