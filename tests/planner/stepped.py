"""A plain fixed-step simulation that shares no code with the model."""


class Stepped:
    """`groups` are lists of leaf numbers, inner ones first; `limits` has one entry for each."""

    def __init__(self, leaves, groups, limits):
        self.groups, self.limits, self.slopes = groups, list(limits), [0] * len(groups)
        self.sent, self.unsent, self.ground, self.flows = ([0.0] * leaves for _ in range(4))
        self.link = 0

    def held(self, leaves):
        return sum(self.sent[at] + self.unsent[at] for at in leaves)

    def take(self, at, volume, *stores):
        taken = 0
        for store in stores:
            part = min(store[at], volume - taken)
            store[at] -= part
            taken += part
        return taken

    def enforce(self, *order):
        for leaves, limit in zip(self.groups, self.limits, strict=True):
            excess = 0 if limit is None else self.held(leaves) - limit
            for at in reversed(leaves):
                if excess > 0:
                    excess -= self.take(at, excess, *order)

    def step(self, dt):
        for group, slope in enumerate(self.slopes):
            if slope:
                self.limits[group] = max(0, self.limits[group] + slope * dt)
        for at, flow in enumerate(self.flows):
            if flow > 0:
                self.unsent[at] += flow * dt
            elif flow:
                self.take(at, -flow * dt, self.sent, self.unsent)
        self.enforce(self.unsent, self.sent)
        spare = self.link * dt
        for at in range(len(self.flows)):
            part = self.take(at, spare, self.unsent)
            self.sent[at] += part
            self.ground[at] += part
            spare -= part
