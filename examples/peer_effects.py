"""Peer effects with 250 instruments, on a synthetic school network."""

from sktse import PeerEffects
from sktse.datasets import make_school_network

data = make_school_network(random_state=0)
model = PeerEffects(max_power=11, random_state=0)
print(f"The data are synthetic, with a peer effect of {data.coef[0]}.")
print(model.compare(data.X, data.y, adjacency=data.adjacency, groups=data.groups).round(3))

model.fit(data.X, data.y, adjacency=data.adjacency, groups=data.groups)
low, high = model.social_multiplier_conf_int_
print(f"Social multiplier {model.social_multiplier_:.2f} ({low:.2f} to {high:.2f})")
