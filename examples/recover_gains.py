"""Recover the hidden gains of an FF-MPCC team from its observations and actions, by gradients through `mpc_layer`."""

import torch

import ffmpcc_agents
import ffmpcc_env

HIDDEN_GAINS = {"lag": 80.0, "contour": 400.0, "formation": 200.0, "progress": 2.0, "body_rate": 0.25}
torch.manual_seed(0)
torch.set_num_threads(1)

# 1. Record an expert with the hidden gains: four teams, for 100 steps (two seconds).
scenarios = [ffmpcc_env.generate_scenario(10_000 + index, "hard", drones=3) for index in range(4)]
env = ffmpcc_env.vector_env(scenarios, conditions="field")
expert = ffmpcc_agents.make("ffmpcc", gains=HIDDEN_GAINS)
observations, actions = [env.reset(seed=0)[0]], []
expert.reset(env.briefings)
for _ in range(100):
    actions.append(expert.act(observations[-1]))
    observations.append(env.step(actions[-1])[0])
expert_controls = torch.cat([torch.tensor(action["control"]) for action in actions])
expert_plans = torch.cat([torch.tensor(action["plan"]) for action in actions])

# 2. Learn a factor on each hidden gain. Only the ratios of the gains matter, so the other gains stay fixed.
layer = ffmpcc_agents.mpc_layer("ffmpcc")
is_hidden = torch.tensor([name in HIDDEN_GAINS for name in layer.gain_names])
log_factors = torch.zeros(len(is_hidden), requires_grad=True)
optimiser = torch.optim.Adam([log_factors], lr=0.1, betas=(0.8, 0.9))


def gains() -> torch.Tensor:
    return layer.gains * (is_hidden * log_factors).exp()


for epoch in range(12):
    # Each MPC step starts from the previous plan, which depends on the gains. So store the steps again in each epoch.
    layer.reset(env.briefings)
    buffer = []
    with torch.no_grad():
        for observation in observations[:-1]:
            layer(observation, gains())
            buffer.append(layer.last_step)
    steps = torch.cat(buffer)
    # Solve minibatches of the stored steps again, now with gradients, and compare with the expert.
    for rows in torch.randperm(len(steps)).split(32):
        controls, plans = layer.replay(steps[rows], gains())
        loss = (controls - expert_controls[rows]).abs().mean() + (plans - expert_plans[rows]).abs().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    optimiser.param_groups[0]["lr"] *= 0.7
    print(f"epoch {epoch}: loss {loss.item():.4f}")

# 3. Compare the gains that were found with the hidden ones.
print(f"{'gain':22} {'start':>9} {'found':>9} {'hidden':>9}")
for name, start, found in zip(layer.gain_names, layer.gains.tolist(), gains().tolist(), strict=True):
    print(f"{name:22} {start:9.4g} {found:9.4g} {expert.gains[name]:9.4g}")
