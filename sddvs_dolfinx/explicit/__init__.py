"""The explicit method: SDD-VS as the paper gives it, with every factor in closed form."""
