"""Recover the gains of an FF-MPCC team from its observations and actions alone, by gradient descent."""

import torch

import ffmpcc_agents
import ffmpcc_env

HIDDEN = {"lag": 80.0, "contour": 400.0, "formation": 200.0, "progress": 2.0, "body_rate": 0.25}
torch.manual_seed(0)
torch.set_num_threads(1)

# The demonstrations: four teams, for two seconds.
scenarios = [ffmpcc_env.generate_scenario(10_000 + index, "hard", drones=3) for index in range(4)]
env, expert = ffmpcc_env.vector_env(scenarios, conditions="field"), ffmpcc_agents.make("ffmpcc", gains=HIDDEN)
observations, actions = [env.reset(seed=0)[0]], []
expert.reset(env.briefings)
for _ in range(100):
    actions.append(expert.act(observations[-1]))
    observations.append(env.step(actions[-1])[0])
controls, plans = (torch.cat([torch.tensor(each[key]) for each in actions]) for key in ("control", "plan"))

layer = ffmpcc_agents.mpc_layer("ffmpcc")
unknown = torch.tensor([name in HIDDEN for name in layer.gain_names])  # only ratios matter, so the others fix the scale
logarithms = torch.zeros(len(unknown), requires_grad=True)


def gains() -> torch.Tensor:
    return layer.gains * (unknown * logarithms).exp()


optimiser = torch.optim.Adam([logarithms], lr=0.1, betas=(0.8, 0.9))
for _ in range(12):
    # A step starts from the last plan, which depends on the gains. So fill the buffer again as they improve.
    layer.reset(env.briefings)
    buffer = []
    with torch.no_grad():
        for seen in observations[:-1]:
            layer(seen, gains())
            buffer.append(layer.last_step)
    steps = torch.cat(buffer)
    for rows in torch.randperm(len(steps)).split(32):
        our_controls, our_plans = layer.replay(steps[rows], gains())
        loss = (our_controls - controls[rows]).abs().mean() + (our_plans - plans[rows]).abs().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    optimiser.param_groups[0]["lr"] *= 0.7
    print(f"loss {loss.item():.4f}")

print(f"{'gain':22} {'start':>9} {'found':>9} {'hidden':>9}")
for name, start, found in zip(layer.gain_names, layer.gains.tolist(), gains().tolist(), strict=True):
    print(f"{name:22} {start:9.4g} {found:9.4g} {expert.gains[name]:9.4g}")
